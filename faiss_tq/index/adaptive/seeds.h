#pragma once

#include <vector>

#include <faiss_tq/index/adaptive/Points.h>
#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// A place for a new list, which draws its vectors from several others.
struct Seed {
    Points points;
    Group members; ///< those of the points that it would be the home of
    /// The vectors near it, which may want a posting there.
    std::vector<Slot> around;
};

/** The best few places for new lists, among the neighbourhoods of some stored vectors.
 *
 * A split only divides what one list holds. A topic that came when there were few lists lies
 * scattered over many, and no split would ever gather it.
 */
std::vector<Seed> find_seeds(
        const Partition& partition, const Centroids& current, size_t most, size_t fair_share);

} // namespace faiss_tq
