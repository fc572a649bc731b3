#pragma once

#include <faiss/Index.h>

namespace faiss {

struct IndexRowwiseMinMaxBase : Index {
    Index* index;
    bool own_fields;

    ~IndexRowwiseMinMaxBase() override;
    void add(idx_t, const float*) override;
    void search(idx_t, const float*, idx_t, float*, idx_t*, const SearchParameters* = nullptr)
            const override;
    void reset() override;
};

struct IndexRowwiseMinMax : IndexRowwiseMinMaxBase {
    void train(idx_t, const float*) override;
};

struct IndexRowwiseMinMaxFP16 : IndexRowwiseMinMaxBase {
    void train(idx_t, const float*) override;
};

} // namespace faiss
