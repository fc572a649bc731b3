#pragma once

#include <faiss/IndexIVF.h>
#include <faiss/VectorTransform.h>

namespace faiss {

struct IndexIVFIndependentQuantizer : Index {
    Index* quantizer;
    VectorTransform* vt;
    IndexIVF* index_ivf;
    bool own_fields;

    ~IndexIVFIndependentQuantizer() override;
    void add(idx_t, const float*) override;
    void search(idx_t, const float*, idx_t, float*, idx_t*, const SearchParameters* = nullptr)
            const override;
    void reset() override;
};

} // namespace faiss
