#pragma once

#include <cstddef>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/kernels/Kernel.h>

namespace faiss_tq {

/** Memory for the pages of one index's lists, in slabs that can sit in huge pages.
 *
 * A search leaps from one short list to the next, and in small pages each leap would miss the TLB.
 * A page takes a run of blocks, from the frame whose longest free run fits it best. Returned blocks
 * are reused; the slabs go back to the system with the pool.
 */
class PagePool {
 public:
    /// For pages of codes, or else of rows that take `row_bytes` each.
    explicit PagePool(const CodeLayout& layout, size_t row_bytes = 0);

    const CodeLayout layout;

    /// Slabs stay in small pages until so many bytes are in use, since the last huge page is mostly
    /// empty. The first always does, so that a small index stays small.
    size_t small_bytes = 0;

    /// `room` is a whole number of blocks, up to a page. Both are thread-safe.
    uint8_t* take(size_t room);
    void give_back(uint8_t* page, size_t room) noexcept;

 private:
    static constexpr size_t kFrameBlocks = 64, kPageBlocks = kPageRows / kBlockRows;

    struct Frame {
        uint8_t* data;
        uint64_t free = ~uint64_t(0); ///< a bit for each block
        Frame *previous = nullptr, *next = nullptr;
    };

    struct Unmap {
        size_t bytes;
        void operator()(uint8_t* mapping) const;
    };

    struct Slab {
        std::unique_ptr<uint8_t, Unmap> mapping;
        std::unique_ptr<Frame[]> frames;
    };

    void add_slab();
    void enlist(Frame& frame) noexcept;
    void mark(Frame& frame, uint64_t free) noexcept;

    const size_t block_bytes_;
    size_t slab_bytes_ = 0;
    std::mutex mutex_;
    std::map<const uint8_t*, Slab> slabs_; ///< by the address of their first frame
    /// The frames in use, by their longest free run, up to a page.
    Frame* by_run_[kPageBlocks + 1] = {};
    Frame *unused_ = nullptr, *unused_end_ = nullptr;
};

} // namespace faiss_tq
