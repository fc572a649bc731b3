#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include <faiss_tq/kernels/cache_line.h>
#include <faiss_tq/kernels/scattered.h>
#include <faiss_tq/store/Place.h>

namespace faiss_tq {

/// A small set that keeps its memory, since each query fills and clears one.
class SlotSet {
 public:
    void clear() {
        buckets_.assign(kFewestBuckets, kNone);
        size_ = 0;
    }

    void prefetch() const {
        faiss_tq::prefetch(
                buckets_.data(), std::min(buckets_.size(), 4 * kFewestBuckets) * sizeof(uint32_t));
    }

    /// Returns whether it is new.
    bool add(uint32_t slot) {
        uint32_t& bucket = bucket_of(slot);
        const bool fresh = bucket == kNone;
        bucket = slot;
        size_ += fresh;
        if (3 * size_ > buckets_.size()) {
            grow();
        }
        return fresh;
    }

 private:
    static constexpr size_t kFewestBuckets = 256;

    uint32_t& bucket_of(uint32_t slot) {
        const size_t mask = buckets_.size() - 1;
        size_t at = scattered(slot) >> __builtin_clzll(mask);
        // A product is one branch, which is nearly never taken.
        while (uint64_t(~buckets_[at]) * (buckets_[at] ^ slot) != 0) {
            at = (at + 1) & mask;
        }
        return buckets_[at];
    }

    void grow() {
        std::vector<uint32_t> old(4 * buckets_.size(), kNone);
        old.swap(buckets_);
        for (const uint32_t slot : old) {
            if (slot != kNone) {
                bucket_of(slot) = slot;
            }
        }
    }

    std::vector<uint32_t> buckets_;
    size_t size_ = 0;
};

} // namespace faiss_tq
