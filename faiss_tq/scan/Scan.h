#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include <faiss_tq/scan/ListScan.h>
#include <faiss_tq/scan/StopRule.h>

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
    /// Offers the codes of the lists in rankings[i] to results[i], for n rotated queries.
    ScanStats run(
            const ScanContext& context,
            Corpus& corpus,
            size_t n,
            const float* queries,
            Ranking* rankings,
            const StopRule& rule,
            Results* results);

 private:
    struct Visit {
        uint32_t list_no, query_no, rows;
        float cost;
    };

    void offer_tables(size_t n);
    void plan_round(size_t n, const StopRule& rule, size_t begin, size_t end);
    void sort_round();
    void scan_round();
    void scan_list(const Visit* visits, size_t n);
    void score_guests(size_t query_no);

    const float* query(size_t query_no) const {
        return queries_ + query_no * context_->codec.layout.padded_d;
    }

    const ScanContext* context_ = nullptr;
    Corpus* corpus_ = nullptr;
    const float* queries_ = nullptr;
    Ranking* rankings_ = nullptr;
    Results* results_ = nullptr;
    ScanStats stats_;

    // For each query. The first two are unused if no list can share tables, or has guests.
    std::vector<SharedTables> shared_;
    std::vector<GuestQueue> guests_;
    std::vector<StopRule::Progress> progress_;

    AlignedVector<uint8_t> shared_room_;
    std::vector<Visit> round_, visits_; ///< by query, and by list
    std::vector<uint32_t> starts_;
    ReadAhead ahead_;
    LoneScorer lone_;
    ListScan list_scan_;
};

} // namespace faiss_tq
