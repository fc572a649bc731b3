#pragma once

#include <cstddef>
#include <cstdint>

#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/route/Ranking.h>
#include <faiss_tq/store/Anchor.h>

namespace faiss_tq {

/** Ranks centroids as the scan ranks vectors: they are postings of one list, whose anchor is their
 * mean, and only the hopeful ones are scored in full.
 *
 * It reads an eighth of what a Router does. Now and then it passes over a centroid that belongs
 * among the last ranks, for the next best. Immutable, so threads may share it.
 */
class SignRouter {
 public:
    /// Whether the signs of so many centroids save more than their errors cost.
    static bool pays(size_t d, size_t centroids);

    /// The centroids have d coordinates, and their floats must outlive the router.
    SignRouter(const CentroidView& centroids, size_t d);
    SignRouter(const SignRouter&) = delete;

    /// Starts a ranking for each of n rotated queries. `margin` is the cascade's.
    void rank(size_t n, const float* queries, Depth depth, float margin, Ranking* out) const;

 private:
    /// Returns the ranking's leeway.
    float prepare(const float* x, float margin, Ranking& ranking, PostingScan& scan) const;

    CentroidView centroids_;
    CodeLayout layout_;
    AlignedVector<float> mean_;
    Anchor anchor_;
    RoundedCentroids rounded_;
    float base_ = 0;        ///< what the postings' offsets count from
    float usual_scale_ = 0; ///< their median
    AlignedVector<uint8_t> blocks_;
};

} // namespace faiss_tq
