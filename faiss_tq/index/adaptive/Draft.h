#pragma once

#include <vector>

#include <faiss_tq/index/adaptive/Points.h>
#include <faiss_tq/index/adaptive/planner.h>
#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// An adaptive index's partition as one upkeep will leave it. Cell i is list i, and cells past the
/// last list are new.
struct Draft {
    struct Cell {
        CellState state;
        float shift = 0;      ///< how far its centre has moved; infinite for one out of nowhere
        bool sorted = false;  ///< all of its entries choose their cells again
        bool split = false;   ///< new cells take over a part of it
        bool dropped = false; ///< all of its entries leave, and none comes
    };

    /// Draws the cells that a plan asks for. It only reads the index.
    /// @param states   those of the present lists
    /// @param release  whether the held vectors are now encoded for good
    Draft(const Partition& partition,
          std::vector<CellState> states,
          const Plan& plan,
          const Policy& policy,
          bool release);

    const Partition& partition;
    const std::shared_ptr<const Centroids> before;
    const bool release;
    const bool places_held; ///< all held vectors choose their cells again
    std::vector<Cell> cells;
    Points centres; ///< rotated, one for each cell

    /// The vectors of some of a list's entries.
    Points read(size_t list_no, const Group& offsets) const;

 private:
    Group settled_entries(size_t list_no) const;
    void follow_arrivals(size_t list_no);
    void move_centre(size_t cell_no, std::vector<float> mean);
    size_t add_cell(const CellState& state, const float* centre);
    void fit(size_t cell_no, const Points& points, const Group& group, bool anchor_is_free);
    void make_cells_for_held(size_t most);
    bool split(size_t list_no, const Points& points, size_t parts);

    const Codec& codec_;
    const Policy& policy_;
    const float fair_share_;
    const bool all_held_; ///< so a new anchor costs nothing
};

} // namespace faiss_tq
