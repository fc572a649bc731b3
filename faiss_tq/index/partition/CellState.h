#pragma once

#include <cstdint>

#include <faiss_tq/scan/SharedAnchor.h>

namespace faiss_tq {

/// What an adaptive index knows of one list.
struct CellState {
    /// What the list's new codes are made against. Its centroid, in the quantizer, only routes, and
    /// so can move a little without making a migrant of every entry.
    SharedAnchor anchor;
    /// The mean squared residual of its vectors at its last review; 0 before the first.
    float spread = 0;
    /// Its share of recent arrivals.
    float inflow = 0;
    /// Arrivals since the last upkeep.
    uint32_t arrivals = 0;
    /// Vectors that have come, by an add or a move, since its centroid was last fitted.
    uint32_t changes = 0;
    /// About how many of its vectors nearby centroids have won since they last chose their lists.
    uint32_t misplaced = 0;
    /// The most codes that it has had at an upkeep.
    uint32_t peak = 0;
};

} // namespace faiss_tq
