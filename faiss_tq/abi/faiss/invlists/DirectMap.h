#pragma once

#include <unordered_map>
#include <vector>

#include <faiss/invlists/InvertedLists.h>

namespace faiss {

struct IDSelector;

// A vector's place: its list in the upper 32 bits, its offset in the lower.
inline uint64_t lo_build(uint64_t list, uint64_t offset) {
    return (list << 32) | offset;
}
inline uint64_t lo_listno(uint64_t place) {
    return place >> 32;
}
inline uint64_t lo_offset(uint64_t place) {
    return static_cast<uint32_t>(place);
}

struct DirectMap {
    enum Type : unsigned { NoMap = 0, Array = 1, Hashtable = 2 };

    Type type;
    std::vector<idx_t> array;
    std::unordered_map<idx_t, idx_t> hashtable;

    DirectMap();
    bool no() const {
        return type == NoMap;
    }
    void set_type(Type, const InvertedLists*, size_t ntotal);
    idx_t get(idx_t id) const;
    void check_can_add(const idx_t* ids);
    void add_single_id(idx_t id, idx_t list, size_t offset);
    void clear();
    size_t remove_ids(const IDSelector&, InvertedLists*);
    void update_codes(
            InvertedLists*, int n, const idx_t* ids, const idx_t* lists, const uint8_t* codes);
};

} // namespace faiss
