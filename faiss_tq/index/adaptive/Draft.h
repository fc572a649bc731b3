#pragma once

#include <optional>
#include <vector>

#include <faiss_tq/index/adaptive/Points.h>
#include <faiss_tq/index/adaptive/planner.h>
#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// An adaptive index's lists as one upkeep will leave them. Those past the present last are new.
struct Draft {
    struct List {
        ListState state;
        std::vector<float> centroid; ///< rotated; empty if it stays
        /// With a new anchor, all of its postings are made again.
        std::optional<OwnedAnchor> anchor = {};
        float shift = 0;       ///< how far its centroid has moved; infinite for one out of nowhere
        bool reviewed = false; ///< it has vectors that are `unsettled`
        bool dropped = false;  ///< all of its postings leave, and none comes
        /// For a new list, the vectors that weigh it against the lists that they have.
        std::vector<Slot> invited = {};
    };

    /// Draws the lists that a plan asks for. It only reads the index.
    /// @param states   those of the present lists
    /// @param misfits  the held vectors for which the plan's new lists are made
    Draft(const Partition& partition,
          const std::vector<ListState>& states,
          const Plan& plan,
          const Policy& policy,
          const std::vector<Slot>& misfits);

    const Partition& partition;
    const RowStore& store;
    const std::shared_ptr<const Centroids> before;
    std::vector<List> lists;

    const float* centroid(size_t list_no) const {
        return lists[list_no].centroid.empty() ? (*before)[list_no]
                                               : lists[list_no].centroid.data();
    }
    Anchor anchor(size_t list_no) const {
        return lists[list_no].anchor ? lists[list_no].anchor->view()
                                     : store.anchor_of_list(list_no);
    }
    /// The vectors of a list that is reviewed that choose among all lists again.
    std::vector<Slot> unsettled(size_t list_no) const;

 private:
    std::vector<Slot> without_misfits(std::vector<Slot> slots) const;
    void follow_arrivals(size_t list_no);
    void move_centroid(size_t list_no, std::vector<float> mean);
    size_t add_list(const ListState& state, const float* centroid);
    void fit(size_t list_no, const Points& points, const Group& group, bool anchor_is_free);
    void create_lists_for(const std::vector<Slot>& misfits, const Plan& plan);
    void plant_seeds(size_t most);
    bool split(size_t list_no, const Points& points, size_t parts);

    const Codec& codec_;
    const Policy& policy_;
    const float fair_share_;
    const bool all_held_; ///< so a new anchor costs nothing
    std::optional<AnchorMaker> anchors_;
};

} // namespace faiss_tq
