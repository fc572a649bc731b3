#pragma once

#include <unordered_map>
#include <vector>

#include <faiss/Index.h>
#include <faiss/impl/IDSelector.h>
#include <faiss/impl/maybe_owned_vector.h>

namespace faiss {

template <class Base>
struct IndexIDMapTemplate;
template <class Base>
struct IndexIDMap2Template;
using IndexIDMap = IndexIDMapTemplate<Index>;
using IndexIDMap2 = IndexIDMap2Template<Index>;

// Explicit specialisations take their vtables from the library, as plain classes do.
template <>
struct IndexIDMapTemplate<Index> : Index {
    Index* index;
    bool own_fields;
#if FAISS_TQ_ABI >= 11601
    MaybeOwnedVector<idx_t> id_map;
#else
    std::vector<idx_t> id_map;
#endif

    ~IndexIDMapTemplate() override;
    void add(idx_t, const float*) override;
    void search(idx_t, const float*, idx_t, float*, idx_t*, const SearchParameters* = nullptr)
            const override;
    void reset() override;
};

template <>
struct IndexIDMap2Template<Index> : IndexIDMap {
    std::unordered_map<idx_t, idx_t> rev_map;

    void reconstruct(idx_t, float*) const override;
    void construct_rev_map();
};

// For dynamic_cast only: an IndexIDMap hands one to the index that it wraps.
struct IDSelectorTranslated : IDSelector {
    IDSelectorTranslated() = delete;
    bool is_member(idx_t) const override;
};

} // namespace faiss
