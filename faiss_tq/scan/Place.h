#pragma once

#include <cstdint>

namespace faiss_tq {

/// Where an entry lies.
struct Place {
    uint32_t list_no, offset;

    /// As FAISS packs it: the list in the upper half, the offset in the lower.
    int64_t packed() const {
        return int64_t(uint64_t(list_no) << 32 | offset);
    }
    bool operator==(Place other) const {
        return packed() == other.packed();
    }
    static Place unpack(int64_t packed) {
        return {uint32_t(uint64_t(packed) >> 32), uint32_t(packed)};
    }
    static Place at(uint64_t list_no, uint64_t offset) {
        return {uint32_t(list_no), uint32_t(offset)};
    }
};

} // namespace faiss_tq
