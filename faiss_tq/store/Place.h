#pragma once

#include <cstdint>

namespace faiss_tq {

/// What an entry is found by: the number of its row, or in a plain index its packed Place.
using Slot = uint64_t;

/// Stands for no list, no row and no anchor.
constexpr uint32_t kNone = UINT32_MAX;

/// Where FAISS sees an entry.
struct Place {
    uint32_t list_no, offset;

    /// As FAISS packs it: the list in the upper half, the offset in the lower.
    int64_t packed() const {
        return int64_t(uint64_t(list_no) << 32 | offset);
    }
    Slot slot() const {
        return Slot(packed());
    }
    static Place unpack(uint64_t packed) {
        return {uint32_t(packed >> 32), uint32_t(packed)};
    }
    static Place at(uint64_t list_no, uint64_t offset) {
        return {uint32_t(list_no), uint32_t(offset)};
    }
};

} // namespace faiss_tq
