#pragma once

#include <cstdint>
#include <random>
#include <vector>

#include <faiss_tq/index/adaptive/Points.h>
#include <faiss_tq/scan/Centres.h>

namespace faiss_tq {

/// n different numbers below `total`, ascending. The same generator gives the same on any platform.
std::vector<size_t> draw_sample(size_t total, size_t n, std::mt19937_64& random);

/** k clusters of rotated points, and the steps of k-means on them.
 *
 * Under inner product the centres have unit length. No result depends on the number of threads.
 */
class Lloyd {
 public:
    /// Starts from k of the points, which must outlive this, and have no cluster yet.
    Lloyd(const Points& points, size_t k, bool inner_product, uint64_t seed);

    const Points& centres() const {
        return centres_;
    }
    const std::vector<uint32_t>& labels() const {
        return labels_;
    }
    std::vector<Group> groups() const;

    /// Puts each point in the cluster that `labels` names, and moves the centres to the means.
    void adopt(const std::vector<uint32_t>& labels, float stride = 1);

    /// Runs up to `count` steps, in which each point goes to the nearest of all centres.
    void step_among_all(int count);

    /// The same, but only the tile of centres around a point's own can take it.
    void step_among_neighbours(int count);

 private:
    Centres view(const Points& centres) const;
    template <class Assign>
    void iterate(int count, const Assign& assign);
    void move(size_t point, uint32_t cluster);
    void fill_empty_clusters();
    void centre(size_t cluster, float stride);

    const Points& points_;
    const bool inner_product_;
    std::mt19937_64 random_;
    Points centres_;
    std::vector<uint32_t> labels_, sizes_;
    std::vector<double> sums_; ///< of each cluster's points
};

/// The nearest centre of each point.
std::vector<uint32_t> nearest_centres(const Centres& centres, const Points& points);

} // namespace faiss_tq
