#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include <faiss_tq/route/StopRule.h>
#include <faiss_tq/scan/FirstPass.h>

namespace faiss_tq {

/** Takes a batch of queries through their lists.
 *
 * A query's visits have one order, whatever else is in its batch: by round (StopRule.h), and by
 * list number within a round. So a batch can go list by list and still give each query just the
 * results that it would get alone.
 *
 * It holds only scratch memory, so keep one for each thread.
 */
class Scan {
 public:
    Scan() = default;
    Scan(const Scan&) = delete;

    /// Starts on n rotated queries, whose results have been reset. All of it must outlive the rest.
    void begin(
            const ScanContext& context,
            Corpus& corpus,
            size_t n,
            const float* queries,
            Results* results);

    /// Offers query i the entries of the lists in rankings[i].
    void run(Ranking* rankings, const StopRule& rule);
    /// Drops what query i has found, and offers it some distinct entries with no first pass. Places
    /// are best in order.
    void score_instead(size_t i, const std::vector<Slot>& slots);
    /// Returns the work since `begin`. The ids of the results are then on their way from the disk.
    ScanStats finish();

    Query& query(size_t i) {
        return queries_[i];
    }

    // For trials.

    FirstPass& first_pass() {
        return first_;
    }
    /// The standard deviation of an entry's exact cost about the one that it has as a hit.
    float deviation(Query& query, const Hit& hit);

 private:
    float usual_limit(const Query& query, size_t k);
    Findings findings_of(const Query& query, const Ranking& ranking, const StopRule& rule);
    bool plan_round(Query& query, Ranking& ranking, const StopRule& rule);
    uint32_t spend_codes(uint32_t list_no, const StopRule& rule, StopRule::Progress& progress);
    void fetch_queries_after(size_t at) const;
    void scan_round(size_t first);

    ScanState state_;
    SecondPass second_{state_};
    FirstPass first_{state_, second_};
    size_t n_ = 0;
    Corpus::Lengths lengths_;
    std::vector<Query> queries_;
    std::vector<Visit> round_, visits_; ///< by query, and by list
    std::vector<uint32_t> order_, starts_;
    std::vector<float> costs_;
};

} // namespace faiss_tq
