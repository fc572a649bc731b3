#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <mutex>
#include <vector>

#include <faiss_tq/codec/CodeLayout.h>

namespace faiss_tq {

/** Memory for the full pages of one index's lists.
 *
 * Pages of one size never fragment, however the lists grow and shrink, and slabs of them can sit in
 * huge pages. A returned page is reused; the slabs go back to the system with the pool.
 */
class PagePool {
 public:
    explicit PagePool(const CodeLayout& layout);

    const CodeLayout layout;

    /// Both are thread-safe.
    uint8_t* take();
    void give_back(uint8_t* page) noexcept;

 private:
    struct Unmap {
        size_t bytes;
        void operator()(uint8_t* slab) const;
    };

    void add_slab();

    std::mutex mutex_;
    std::vector<std::unique_ptr<uint8_t, Unmap>> slabs_;
    uint8_t* returned_ = nullptr; ///< each returned page starts with the address of the next
    uint8_t* unused_ = nullptr;
    size_t unused_pages_ = 0;
};

} // namespace faiss_tq
