#pragma once

#include <vector>

#include <faiss_tq/index/IndexIVFTQ.h>
#include <faiss_tq/index/adaptive/Points.h>

namespace faiss_tq {

/// One upkeep's changes to an adaptive index. Cell i is list i; cells past the last list are new.
struct Plan {
    struct Cell {
        CellState state;
        bool moved = false;      ///< its centre is not the quantizer's
        bool reanchored = false; ///< its anchor is not the one that its list has now
        bool dropped = false;    ///< all of its entries leave, and none comes
    };

    /// Entries that leave one list, by rising offset, each with its new cell and code. That cell
    /// may be the same one.
    struct Departures {
        std::vector<uint32_t> offsets, targets;
        std::vector<uint8_t> codes;
    };

    std::vector<Cell> cells;
    Points centres;                     ///< rotated, one for each cell
    std::vector<Departures> departures; ///< one for each list
    bool release = false;               ///< no code is marked as held afterwards
};

/// Carries a plan out, and keeps searches out only while it moves entries. All memory is reserved
/// first, so if this throws, nothing has changed.
void commit(IndexIVFTQ& index, Plan& plan);

} // namespace faiss_tq
