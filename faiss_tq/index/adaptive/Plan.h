#pragma once

#include <vector>

#include <faiss_tq/index/adaptive/Points.h>
#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// One upkeep's changes to an adaptive index. Cell i is list i; cells past the last list are new.
struct Plan {
    struct Cell {
        CellState state;
        bool moved = false;      ///< its centre is not the quantizer's
        bool reanchored = false; ///< its anchor is not the one that its list has now
        bool split = false;      ///< new cells take over a part of it
        bool dropped = false;    ///< all of its entries leave, and none comes
    };

    std::vector<Cell> cells;
    Points centres;                     ///< rotated, one for each cell
    std::vector<Departures> departures; ///< one for each list
    bool release = false;               ///< no code is marked as held afterwards
};

/// The change that carries a plan out.
Reshape reshape_by(const Partition& partition, Plan plan);

} // namespace faiss_tq
