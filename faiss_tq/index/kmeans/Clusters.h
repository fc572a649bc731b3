#pragma once

#include <cstdint>
#include <random>
#include <vector>

#include <faiss_tq/index/adaptive/Points.h>
#include <faiss_tq/route/CentroidView.h>
#include <faiss_tq/store/Place.h>

namespace faiss_tq {

/// n different numbers below `total`, ascending. The same generator gives the same on any platform.
std::vector<size_t> draw_sample(size_t total, size_t n, std::mt19937_64& random);

/** k clusters of rotated points, with their centroids.
 *
 * Under inner product the centroids have unit length. No result depends on the number of threads.
 */
class Clusters {
 public:
    /// Starts from k of the points, which must outlive this. The others have no cluster yet.
    Clusters(const Points& points, size_t k, bool inner_product, uint64_t seed);

    const Points& centroids() const {
        return centroids_;
    }
    CentroidView view(const Points& centroids) const;
    uint32_t label(size_t point) const {
        return labels_[point];
    }
    std::vector<Group> groups() const;

    /// Puts each point in the cluster that `labels` names, and moves each centroid `stride` times
    /// the way to its mean. A cluster that is left empty takes a point from another.
    void adopt(const std::vector<uint32_t>& labels, float stride);

 private:
    void move(size_t point, uint32_t cluster);
    void fill_empty_clusters();
    void move_centroids(float stride);
    void move_centroid(size_t cluster, float stride);

    const Points& points_;
    const bool inner_product_;
    std::mt19937_64 random_;
    Points centroids_;
    std::vector<uint32_t> labels_, sizes_;
    std::vector<double> sums_; ///< of each cluster's points
};

} // namespace faiss_tq
