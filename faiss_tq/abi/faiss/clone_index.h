#pragma once

#include <faiss/Index.h>

namespace faiss {

struct IndexIVF;
struct VectorTransform;

Index* clone_index(const Index*);

struct Cloner {
    virtual VectorTransform* clone_VectorTransform(const VectorTransform*);
    virtual Index* clone_Index(const Index*);
    virtual IndexIVF* clone_IndexIVF(const IndexIVF*);
    virtual ~Cloner() = default;
};

} // namespace faiss
