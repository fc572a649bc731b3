#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

#include <faiss_tq/scan/Corpus.h>
#include <faiss_tq/scan/ListQuery.h>
#include <faiss_tq/scan/Results.h>
#include <faiss_tq/scan/StopRule.h>

namespace faiss_tq {

struct ScanStats {
    size_t lists = 0;    ///< visits to lists that are not empty
    size_t codes = 0;    ///< codes in those visits
    size_t rescored = 0; ///< codes scored with all their bits
    size_t updates = 0;  ///< hits that entered the results
};

/** The cascade: signs first, then all bits for the codes that could still enter the results.
 *
 * A query's visits have one order, whatever else is in its batch: by round (rounds.h), and by list
 * number within a round. So a batch can go list by list and still give each query just the results
 * that it would get alone.
 *
 * It holds only scratch memory, so keep one for each thread.
 */
class Scan {
 public:
    /// Offers the codes of probes[i * rule.nprobe ...] to results[i], for n rotated queries. The
    /// probes are nearest first, as far as rounds.h tells them apart.
    ScanStats run(
            const ScanContext& context,
            Corpus& corpus,
            size_t n,
            const float* queries,
            const Probe* probes,
            const StopRule& rule,
            Results* results);

 private:
    /// Bounds are gathered for this many codes before any is scored, so that the best go first.
    static constexpr size_t kRunRows = 8 * kPageRows;

    struct Visit {
        uint32_t list_no, query_no, rows;
    };

    /// The visits of one round to one list.
    struct Stop {
        size_t first, count;
        const CodeList* list;          ///< null unless it can be had for free
        const uint8_t* head = nullptr; ///< the signs of its first page
    };

    /// One query's part in the scan of a list.
    struct Lane {
        ListQuery query;
        const float* rotated;
        Results* results;
        size_t rows;
        size_t count;             ///< of `picked`
        float max_admitted_bound; ///< the highest bound of a code of this run that entered the
                                  ///< results

        /// A twin of a code that entered has its bound, and must be scored to settle the tie.
        float bar() const {
            return std::max(results->limit(), max_admitted_bound);
        }

        alignas(kCacheLine) float bounds[kRunRows];
        uint32_t picked[kRunRows + kBlockRows]; ///< the survivors, as rows of the run
    };

    void offer_tables(size_t n);
    void plan_stops();
    void sort_round();
    void scan_list(const Stop& stop, const Stop& next);
    void first_pass(size_t lanes, size_t first, size_t rows, const uint8_t* following);
    void second_pass(Lane& lane, size_t first, size_t rows);
    void keep_admitted(Lane& lane, size_t first);
    void score(Lane& lane, size_t first, size_t count, bool prefetched);
    float cost_of(const Lane& lane, size_t first, size_t row, int64_t level_dot) const;
    void prefetch_row(size_t row) const;

    const ScanContext* context_ = nullptr;
    Corpus* corpus_ = nullptr;
    const float* queries_ = nullptr;
    Results* results_ = nullptr;
    const CodeList* list_ = nullptr;
    uint32_t list_no_ = 0;
    ScanStats stats_;

    std::vector<SharedTables> shared_; ///< for each query, or empty if no list can use them
    AlignedVector<uint8_t> shared_room_;
    std::vector<StopRule::Progress> progress_;
    std::vector<Visit> round_, visits_; ///< by query, and by list
    std::vector<uint32_t> starts_;
    std::vector<Page> pages_; ///< of the run
    std::vector<float> minima_;
    std::vector<uint8_t> verdicts_; ///< for each code of the list, whether the selector admits it
    std::vector<Stop> stops_;       ///< in the order of the scan, and then an empty one
    uint32_t chosen_[kRunRows];     ///< the survivors to score next, by their number
    alignas(kCacheLine) uint16_t sums_[kQueryGroup][kPageRows];
    Lane lanes_[kQueryGroup];
};

} // namespace faiss_tq
