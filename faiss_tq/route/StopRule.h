#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include <faiss_tq/route/Ranking.h>
#include <faiss_tq/route/RecallCurve.h>

namespace faiss_tq {

/// What a query has found so far.
struct Findings {
    size_t hits = 0;
    /// Whether it has k hits, or a radius; and then the cost that a further hit must beat.
    bool has_limit = false;
    float limit = 0;
    /// The squared distance that the limit stands for, in the units of the ranking's costs.
    float distance = 0;
    /// The same for the `Aim::usual_k`-th best, counting those that a filter has refused.
    float usual_distance = 0;
    /// How many times further out the lists of further results lie than these two suggest.
    float steepness = 1;
};

/** How far a query goes down its lists. D(r) is the squared distance to the centroid of rank r,
 * from 0. A budget of 0 is none.
 *
 * A query visits its lists in rounds: the nearest, then the next three, then the rest. The early
 * rounds set a limit that spares the later ones most of their second pass, and within a round the
 * order is free, so that a batch can go list by list.
 */
struct StopRule {
    /// The lists of the early rounds.
    static constexpr size_t kNearRanks = 4;

    explicit StopRule(size_t lists) : nprobe(lists) {}

    size_t nprobe;
    size_t max_lists = 0;
    /// As in FAISS, the codes that a selector rejects are free.
    size_t max_codes = 0;
    /// The list in which `max_codes` runs out is scanned to its end.
    bool whole_lists = false;
    /// Of any one list.
    size_t max_rows = UINT32_MAX;
    /// The most lists in a row that may add nothing to the results.
    size_t max_empty_lists = 0;
    /// The work, in scanned codes, after which a query gives up. Its caller then has a better way,
    /// as under a filter that passes only vectors far from this query.
    double patience = INFINITY;
    /** Go on only while (r + 1) (1 - D(0) / D(r))^2 <= nprobe / 16.
     *
     * So a query with a few centroids far nearer than the rest stops early, and one with many at
     * about the same distance goes on to `nprobe` lists.
     */
    bool taper = false;

    /** For a recall target. With d the squared distance to the k-th result before this round, go on
     * only while D(r) - D(0) <= threshold * d * c / r^(1/4), where c is d / D(0), held between 1
     * and 2. So a query whose results are far goes further by itself. While it has fewer than k, it
     * goes on in growing rounds.
     *
     * Trials measure the threshold with no filter, for a k up to 100. Where a filter, a larger k or
     * a radius puts d beyond that of such a search, the reach grows by a little more than the
     * difference.
     */
    struct Aim {
        float threshold = 0;
        float far = Ranking::kAnyCost; ///< as in Effort; a query beyond it gets a higher threshold
        size_t usual_k = 0;            ///< the k that these two were measured for
        bool has_radius = false;

        static Aim for_nearest(const Efforts& efforts, size_t k);
        static Aim for_radius(const Efforts& efforts);
    };
    std::optional<Aim> aim;

    /// A round under a recall target, as it begins.
    struct Round {
        size_t first_rank;
        float limit;
        float scale;    ///< d * c, which is infinite while any list will do
        float distance; ///< d, in the units of `Effort::far`
    };
    /// For a trial of one query: the rule notes each round here, and stops before the last.
    std::vector<Round>* rehearsal = nullptr;

    /// The least threshold at which a round reaches a rank that the ranking has vouched for.
    static float threshold_for(const Ranking& ranking, size_t rank, const Round& round);

    /// What one query has spent.
    struct Progress {
        size_t rank = 0, round_end = 0;
        size_t codes = 0, hits = 0, empty_lists = 0;
        Reach reach; ///< of this round
        bool stopped = false;
    };

    /// How much of its ranking a query will need.
    Depth depth() const;

    void begin_round(Ranking& ranking, const Findings& findings, Progress& progress) const;

    /// The round's next list, if it has one. The caller counts its `codes`.
    std::optional<uint32_t> next_list(Ranking& ranking, Progress& progress) const;

 private:
    void aim_round(Ranking& ranking, const Findings& findings, Progress& progress) const;
    float reach(const Ranking& ranking, const Progress& progress) const;
};

} // namespace faiss_tq
