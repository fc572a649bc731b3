#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include <faiss_tq/kernels/cache_line.h>
#include <faiss_tq/store/Place.h>

namespace faiss_tq {

/// A small set that keeps its memory, since each query fills and clears one.
class SlotSet {
 public:
    void clear() {
        cells_.assign(kFewestCells, kNone);
        size_ = 0;
    }

    void prefetch() const {
        faiss_tq::prefetch(cells_.data(), std::min(cells_.size(), kFewestCells) * sizeof(uint32_t));
    }

    /// Returns whether it is new.
    bool add(uint32_t slot) {
        uint32_t& cell = cell_of(slot);
        const bool fresh = cell == kNone;
        cell = slot;
        size_ += fresh;
        if (4 * size_ > cells_.size()) {
            grow();
        }
        return fresh;
    }

 private:
    static constexpr size_t kFewestCells = 256;

    uint32_t& cell_of(uint32_t slot) {
        const size_t mask = cells_.size() - 1;
        size_t at = slot * 0x9e3779b97f4a7c15 >> __builtin_clzll(mask);
        // A product is one branch, which is nearly never taken.
        while (uint64_t(~cells_[at]) * (cells_[at] ^ slot) != 0) {
            at = (at + 1) & mask;
        }
        return cells_[at];
    }

    void grow() {
        std::vector<uint32_t> old(4 * cells_.size(), kNone);
        old.swap(cells_);
        for (const uint32_t slot : old) {
            if (slot != kNone) {
                cell_of(slot) = slot;
            }
        }
    }

    std::vector<uint32_t> cells_;
    size_t size_ = 0;
};

} // namespace faiss_tq
