#pragma once

#include <cstdint>
#include <vector>

namespace faiss_tq {

/// What an adaptive index knows of one list.
struct CellState {
    /// The rotated point that the list's codes are relative to. The list's centroid, in the
    /// quantizer, only routes: so it can follow the data, or split, while the codes stay as they
    /// are.
    std::vector<float> anchor;
    /// The mean squared residual of its vectors at its last review; 0 before the first.
    float spread = 0;
    /// Its share of recent arrivals.
    float inflow = 0;
    /// Arrivals since the last upkeep.
    uint32_t arrivals = 0;
    /// Arrivals since its last review.
    uint32_t changes = 0;
    /// Arrivals, up to the last upkeep, since its centroid last moved.
    uint32_t unfollowed = 0;
    /// The most codes that it has had at an upkeep since it last split.
    uint32_t peak = 0;
};

} // namespace faiss_tq
