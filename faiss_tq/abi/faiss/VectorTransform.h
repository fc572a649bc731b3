#pragma once

#include <faiss/Index.h>

namespace faiss {

struct VectorTransform {
    int d_in;
    int d_out;
    bool is_trained;

    virtual void train(idx_t, const float*);
    virtual void apply_noalloc(idx_t, const float*, float*) const = 0;
    virtual void reverse_transform(idx_t, const float*, float*) const;
    virtual void check_identical(const VectorTransform&) const = 0;
    virtual ~VectorTransform() = default;
};

} // namespace faiss
