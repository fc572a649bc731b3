#pragma once

#include <faiss/Index.h>

namespace faiss {

struct IndexRefine : Index {
    Index* base_index;
    Index* refine_index;
    bool own_fields;
    bool own_refine_index;
    float k_factor;

    ~IndexRefine() override;
    void add(idx_t, const float*) override;
    void search(idx_t, const float*, idx_t, float*, idx_t*, const SearchParameters* = nullptr)
            const override;
    void reset() override;
};

struct IndexRefineFlat : IndexRefine {
    void search(idx_t, const float*, idx_t, float*, idx_t*, const SearchParameters* = nullptr)
            const override;
};

struct IndexRefinePanorama : IndexRefine {
    void search(idx_t, const float*, idx_t, float*, idx_t*, const SearchParameters* = nullptr)
            const override;
};

} // namespace faiss
