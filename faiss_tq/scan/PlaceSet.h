#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include <faiss_tq/scan/Place.h>

namespace faiss_tq {

/// A small set that keeps its memory, since each query fills and clears one.
class PlaceSet {
 public:
    void clear() {
        slots_.assign(kFewestSlots, kEmpty);
        size_ = 0;
    }

    bool has(Place place) const {
        return slots_[slot_of(place.packed())] != kEmpty;
    }

    /// Returns whether it is new.
    bool add(Place place) {
        int64_t& slot = slots_[slot_of(place.packed())];
        if (slot != kEmpty) {
            return false;
        }
        slot = place.packed();
        if (3 * ++size_ > slots_.size()) {
            grow();
        }
        return true;
    }

 private:
    static constexpr int64_t kEmpty = -1;
    static constexpr size_t kFewestSlots = 128;

    size_t slot_of(int64_t key) const {
        const size_t mask = slots_.size() - 1;
        size_t slot = uint64_t(key) * 0x9e3779b97f4a7c15 >> __builtin_clzll(mask);
        while (slots_[slot] != kEmpty && slots_[slot] != key) {
            slot = (slot + 1) & mask;
        }
        return slot;
    }

    void grow() {
        std::vector<int64_t> old(4 * slots_.size(), kEmpty);
        old.swap(slots_);
        for (const int64_t key : old) {
            if (key != kEmpty) {
                slots_[slot_of(key)] = key;
            }
        }
    }

    std::vector<int64_t> slots_;
    size_t size_ = 0;
};

} // namespace faiss_tq
