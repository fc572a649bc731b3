#pragma once

#include <faiss/Index.h>

namespace faiss_tq {

/// Exact vectors by id, for IndexIVFTQ::refresh. Only the thread that refreshes fetches.
struct VectorSource {
    /// An id that the source lacks is refreshed from its code.
    virtual bool has(faiss::idx_t /*id*/) const {
        return true;
    }

    /// Writes the vectors of n ids to `x`, as the IndexIVFTQ received them. It may throw.
    virtual void fetch(faiss::idx_t n, const faiss::idx_t* ids, float* x) const = 0;

    /// Whether it also reranks more than k results of each search, and so mends what codes lose.
    virtual bool reranks() const {
        return false;
    }

    virtual ~VectorSource() = default;
};

} // namespace faiss_tq
