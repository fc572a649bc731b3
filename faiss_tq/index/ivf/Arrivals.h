#pragma once

#include <vector>

#include <faiss_tq/index/IndexIVFTQ.h>

namespace faiss_tq {

/// A batch of vectors, routed and encoded, that has not entered the index yet.
struct Arrivals {
    /// Encodes n checked vectors, for the lists in `assigned` or else for their nearest.
    Arrivals(const IndexIVFTQ& index, size_t n, const float* x, const faiss::idx_t* assigned);

    /// Takes n codes as `sa_encode` writes them.
    Arrivals(const IndexIVFTQ& index, size_t n, const uint8_t* standalone_codes);

    std::vector<faiss::idx_t> lists; ///< -1 for a vector that no list takes
    std::vector<uint8_t> codes;
    std::vector<float> residuals;           ///< squared
    std::vector<std::vector<float>> copies; ///< adaptive only: a rotated copy of each misfit

    double residual_sum() const;
};

/// How well a sample of n checked vectors fits the index's centroids, as a baseline.
Drift measure_fit(const IndexIVFTQ& index, size_t n, const float* x);

} // namespace faiss_tq
