#pragma once

#include <unordered_set>
#include <vector>

#include <faiss/MetricType.h>

namespace faiss {

struct IDSelector {
    virtual bool is_member(idx_t) const = 0;
    virtual ~IDSelector() = default;
};

struct IDSelectorArray : IDSelector {
    size_t n;
    const idx_t* ids;

    IDSelectorArray(size_t, const idx_t*);
    bool is_member(idx_t) const final;
};

struct IDSelectorRange : IDSelector {
    idx_t imin, imax;
    bool assume_sorted;

    bool is_member(idx_t) const final;
};

struct IDSelectorBatch : IDSelector {
    std::unordered_set<idx_t> set;
    std::vector<uint8_t> bloom;
    int nbits;
    idx_t mask;

    bool is_member(idx_t) const final;
};

struct IDSelectorBitmap : IDSelector {
    size_t n;
    const uint8_t* bitmap;

    IDSelectorBitmap(size_t, const uint8_t*);
    bool is_member(idx_t) const final;
};

// FAISS defines the rest in its header, so the library may lack their symbols. They are only looked
// at, by dynamic_cast.

struct IDSelectorAll : IDSelector {
    IDSelectorAll() = delete;
};

struct IDSelectorNot : IDSelector {
    const IDSelector* sel;

    IDSelectorNot() = delete;
};

struct IDSelectorAnd : IDSelector {
    const IDSelector *lhs, *rhs;

    IDSelectorAnd() = delete;
};

struct IDSelectorOr : IDSelector {
    const IDSelector *lhs, *rhs;

    IDSelectorOr() = delete;
};

struct IDSelectorXOr : IDSelector {
    const IDSelector *lhs, *rhs;

    IDSelectorXOr() = delete;
};

} // namespace faiss
