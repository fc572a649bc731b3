#pragma once

#include <cstddef>
#include <cstdint>

#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/route/Ranking.h>

namespace faiss_tq {

/** Finds a vector's nearest centroids, as a flat index would, from a quarter of the bytes.
 *
 * CentroidView and queries are rounded to bytes and scaled so that no inner product leaves 16 bits;
 * the sums may then wrap on the way. Every centroid that rounding could have misplaced is scored
 * again in float. Immutable, so threads may share it.
 */
class Router {
 public:
    /// The centroids' floats must outlive the router.
    explicit Router(const CentroidView& centroids);

    /// Starts a ranking for each of n rotated queries.
    void rank(size_t n, const float* queries, Depth depth, Ranking* out) const;

    /// Writes the k nearest centroids of each, in order. k is at most the number of centroids.
    void nearest(size_t n, const float* queries, size_t k, int64_t* out) const;

 private:
    struct Query;

    template <class Take>
    void estimate(size_t n, const float* queries, const Take& take) const;
    void round_query(const float* x, Query& query) const;
    void start(const float* x, Query& query, Depth depth, Ranking& out) const;
    int64_t nearest_one(const float* x, const Query& query, uint32_t* close) const;

    CentroidView centroids_;
    float reach_;                           ///< the norm that vectors are scaled to
    float longest_ = 0, coarsest_step_ = 0; ///< over the centroids
    AlignedVector<float> mean_, weights_, bias_;
    AlignedVector<int8_t> tiles_;
    AlignedVector<int16_t> starts_;
};

} // namespace faiss_tq
