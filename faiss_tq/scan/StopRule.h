#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>

#include <faiss_tq/scan/Corpus.h>
#include <faiss_tq/scan/Ranking.h>
#include <faiss_tq/scan/RecallCurve.h>
#include <faiss_tq/scan/Results.h>

namespace faiss_tq {

/// How far a query goes down its lists. The scan asks before each round. A budget of 0 is none.
struct StopRule {
    static constexpr uint32_t kWholeList = UINT32_MAX;

    explicit StopRule(size_t lists) : nprobe(lists), effort(float(lists)) {}

    /// The taper of an effort, over at most `nlist` lists.
    static StopRule tapered(float effort, size_t nlist);

    /// The least effort at which a taper reaches a rank that the ranking has vouched for.
    static float effort_for(const Ranking& ranking, size_t rank);

    /// How far down among all vectors to look for k that pass a filter, if a share of them does.
    static double overall_rank(size_t k, double share);

    size_t nprobe;
    size_t max_lists = 0;
    /// Guests count. As in FAISS, the codes that a selector rejects are free.
    size_t max_codes = 0;
    /// The list in which `max_codes` runs out is scanned to its end.
    bool whole_lists = false;
    /// The most lists in a row that may add nothing to the results.
    size_t max_empty_lists = 0;
    /** With D(r) the squared distance to the r-th nearest centre, go on only while
     *
     *     r (1 - D(1) / D(r))^2 <= effort / 16.
     *
     * So a query with a few centres far nearer than the rest stops early, and one with many at
     * about the same distance goes on to `effort` lists.
     */
    bool taper = false;
    float effort;
    /// Under a filter, these give each query an effort of its own, by the share that passes in its
    /// nearest lists. It does not stop before it has met k that pass.
    std::optional<Efforts> filtered_efforts;

    /// What one query has spent.
    struct Progress {
        size_t codes = 0, hits = 0, empty_lists = 0;
        size_t asked = 0, passed = 0; ///< of a sample, until that has set `effort`
        float effort = 0;
        bool stopped = false;
    };

    /// How much of its ranking a query will need.
    Depth depth() const;

    /** The rank at which the round that starts at `begin` ends.
     *
     * A query visits its nearest list, then the next three if many follow, then the rest, or four
     * times as many each time if it is filtered. The early rounds set a limit that spares the later
     * ones most of their second pass, and within a round the order is free, so that a batch can go
     * list by list.
     */
    size_t round_end(size_t begin) const;

    /// How many of a list's codes, and then of its guests, a query scans; 0 skips it. Ask for each
    /// rank in turn, until `progress` has stopped.
    uint32_t rows(
            Corpus& corpus,
            Ranking& ranking,
            size_t rank,
            const Results& results,
            Progress& progress) const;

 private:
    float reach(const Ranking& ranking, size_t rank, const Progress& progress) const;
    void sample_filter(Corpus& corpus, size_t list_no, size_t k, Progress& progress) const;
    uint32_t spend_codes(Corpus& corpus, size_t list_no, Progress& progress) const;
};

} // namespace faiss_tq
