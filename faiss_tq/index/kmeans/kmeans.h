#pragma once

#include <vector>

#include <faiss/IndexIVF.h>

#include <faiss_tq/codec/Codec.h>

namespace faiss_tq {

/// Whether an index has a flat quantizer and the clustering settings that FAISS gave it, so that
/// nobody has asked for FAISS's own k-means.
bool takes_fast_kmeans(const faiss::IndexIVF& index);

/** The k centroids of n checked vectors, at least as many, in a fraction of FAISS's time.
 *
 * It starts as FAISS does, from some of the vectors. But in most of Lloyd's steps a vector chooses
 * only from its shortlist, and the few steps that renew those go through a router.
 */
std::vector<float> fast_kmeans(
        const faiss::ClusteringParameters& cp,
        const Codec& codec,
        size_t k,
        size_t n,
        const float* x);

} // namespace faiss_tq
