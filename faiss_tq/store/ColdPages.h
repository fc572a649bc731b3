#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

namespace faiss_tq {

/** Notices whether a mapped index is read from the disk, and then asks for a search's pages a wave
 * at a time, in place of one fault after another. A warm index pays nothing for it. Thread-safe. */
class ColdPages {
 public:
    /// Keeps the system from reading around each fault in a part of a mapping.
    static void expect_random_reads(const void* data, size_t bytes);
    /// Starts to read some bytes, and does not wait for them.
    static void ask_for(const void* data, size_t bytes);

    /// Lets the system read ahead again, for as long as it lives.
    class InOrder {
     public:
        InOrder(const void* data, size_t bytes);
        InOrder(const InOrder&) = delete;
        ~InOrder() {
            expect_random_reads(data_, bytes_);
        }

     private:
        const void* data_;
        size_t bytes_;
    };

    bool are_likely() const {
        return warm_searches_.load(std::memory_order_relaxed) < kWarmEnough;
    }

    /// For the end of each search of a mapped index, on the thread that made it.
    void note_search(double milliseconds) const;

 private:
    static constexpr int kWarmEnough = 8;

    mutable std::atomic<int> warm_searches_{0}; ///< in a row
};

} // namespace faiss_tq
