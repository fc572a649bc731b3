#pragma once

#include <cstdint>
#include <vector>

#include <faiss_tq/index/adaptive/Points.h>
#include <faiss_tq/route/CentroidView.h>

namespace faiss_tq {

/// For each point, the few centroids that were nearest to it when it last looked. Centroids move
/// little in a step of k-means, so these serve for several steps.
class Shortlists {
 public:
    /// The points have d coordinates, and must outlive this.
    Shortlists(const Points& points, size_t d, size_t centroids);

    /// Some of the points look among some of the centroids, which `numbers` names.
    void renew(const Group& members, const CentroidView& centroids, const Group& numbers);

    /// Puts a centroid on a point's list, in place of the last, unless it is there.
    void include(size_t point, uint32_t centroid);

    /// The first on each point's list, which was the nearest.
    std::vector<uint32_t> firsts() const;
    /// The one that is the nearest now.
    std::vector<uint32_t> nearest(const CentroidView& centroids) const;

 private:
    const Points& points_;
    const size_t d_, length_;
    std::vector<uint32_t> entries_;
};

} // namespace faiss_tq
