// Decides what upkeep does, from counts alone. It knows nothing of vectors, codes or FAISS.
#pragma once

#include <cstddef>
#include <vector>

namespace faiss_tq {

/** The constants of upkeep.
 *
 * A list's fair share is the vectors over the lists aimed at. Its outlook is its size once the
 * index has doubled with arrivals like the recent ones, in today's fair shares: 2 for a usual list.
 */
struct Policy {
    /// The least fair share. A smaller list costs more to route to than to scan.
    size_t smallest_share = 32;
    /// Fewer vectors do not define a centroid.
    size_t fewest_to_fit = 8;

    /// Lists split early while there are under this many times those aimed at. Lists that were
    /// fitted to the past suit a vector less than a rebuild's do, and a few more make up for that.
    float scarce = 1.15f;
    /// Seeds make up what splits do not, to this many times those aimed at.
    float seeded = 0;
    /// The outlook at which a list splits, into halves that are about as long as the rest.
    float overgrown = 3.2f;
    /// The same while lists are scarce, so that they catch up.
    float overgrown_if_scarce = 2.0f;
    /// The least size to split at, in fair shares. Under drift a few lists take all arrivals, and
    /// they split this early to keep their anchors close to them.
    float earliest_split = 0.6f;

    /// A list with a lower outlook is dropped, and does not count towards the lists aimed at.
    float idle = 0.3f;
    /// So is one with a lower outlook than this, while the lists are crowded.
    float stunted = 1.2f;
    /// They are from this many times the lists aimed at. The slack keeps splits and drops from
    /// undoing each other.
    float crowded = 1.3f;

    /// The share of a list that must be new before its centroid is fitted again, or it splits.
    /// The inverse is about how often each vector is read.
    float stale = 0.3f;
    /// The share of its vectors that then choose their lists again: those furthest from their
    /// anchors, which are the ones that searches miss.
    float unsettled = 1;
    /// The share that must be new before its centroid takes a step towards them.
    float follow = 0.06f;
    /// The share of a list that must seem misplaced before its vectors choose their lists again.
    float untidy = 0.05f;
    /// The vectors that one upkeep may read for each change since the last, which bounds its cost.
    size_t reads_per_change = 4;

    /// Held vectors get a list for each so many of them: a fifth of a fair share, as more like
    /// them will come, within bounds that keep a mean sound and an anchor near.
    float new_share = 0.2f;
    size_t smallest_new = 24, largest_new = 96;
    /// What such a list must take off their squared residuals. k-means gains less on mere noise.
    float new_gain = 0.2f;
    /// What a new anchor must take off a list's squared residuals. All of the list's postings
    /// are then made again, and the old anchor stays for its rows.
    float anchor_gain = 0.05f;

    /// For an IVFauto whose vectors need spill. A fixed nprobe needs even lists, but a stop rule
    /// does better there with whole topics, so most new lists come from seeds. `scattered` is as in
    /// Shape.
    static Policy for_topics(bool scattered) {
        Policy policy;
        policy.overgrown = 6;
        policy.scarce = 0.5f;
        policy.seeded = 1.15f;
        policy.stale = scattered ? 0.4f : 0.65f;
        policy.unsettled = 0.5f;
        policy.untidy = 0.2f;
        return policy;
    }
};

struct ListCounts {
    size_t size = 0;
    bool ever_filled = true;
    float inflow = 0;                  ///< its share of recent arrivals
    size_t changes = 0, misplaced = 0; ///< as in ListState
};

struct Census {
    std::vector<ListCounts> lists;
    size_t target = 1;       ///< the number of lists to aim at
    size_t changes = 0;      ///< since the last upkeep
    size_t arrivals = 0;     ///< those of them that pay for seeds
    size_t spill = 1;        ///< a list that is rewritten has so many postings for each vector
    size_t waiting = 0;      ///< held vectors, if they are to get lists now
    bool only_piled = false; ///< whether none of them is about to be encoded
};

/// Each list is named at most once, and has vectors that choose their lists again.
struct Plan {
    struct Fit {
        size_t list_no;
        size_t parts; ///< above 1 for a split
    };

    float fair_share = 0;
    size_t clusters = 0;  ///< to find among the held vectors
    size_t new_lists = 0; ///< the most to make of those, the largest first
    size_t seeds = 0;     ///< the most to make among the other lists
    bool follows = false; ///< the other centroids move towards their arrivals
    std::vector<size_t> drops;
    std::vector<Fit> fits;
    std::vector<size_t> tidies; ///< these keep their centroids
};

/// This is k-means run lazily: a list is read only after a good share of it has changed.
Plan plan_upkeep(const Census& census, const Policy& policy = {});

/// What follows each upkeep: the lists around the centroids that it has made or moved are tidied.
Plan plan_tidying(const Census& census, const Policy& policy = {});

} // namespace faiss_tq
