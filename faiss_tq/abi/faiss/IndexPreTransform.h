#pragma once

#include <vector>

#include <faiss/Index.h>
#include <faiss/VectorTransform.h>

namespace faiss {

struct IndexPreTransform : Index {
    std::vector<VectorTransform*> chain;
    Index* index;
    bool own_fields;

    ~IndexPreTransform() override;
    void add(idx_t, const float*) override;
    void search(idx_t, const float*, idx_t, float*, idx_t*, const SearchParameters* = nullptr)
            const override;
    void reset() override;

    /// Returns `x` itself when the chain is empty, and otherwise an array to delete[].
    const float* apply_chain(idx_t n, const float* x) const;
};

} // namespace faiss
