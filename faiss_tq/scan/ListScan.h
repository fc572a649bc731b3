#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <vector>

#include <faiss_tq/scan/GuestQueue.h>
#include <faiss_tq/scan/ReadAhead.h>
#include <faiss_tq/scan/scoring.h>

namespace faiss_tq {

/// One query of a batch, as the scan of a list sees it.
struct Visitor {
    const float* rotated;
    Results* results;
    SharedTables* shared; ///< or null
    GuestQueue* guests;   ///< null in a corpus without guests
    KnownProduct product;
    size_t rows; ///< how many of the list's codes, and then of its guests, count
};

/// The cascade over one list: signs first, then all bits for the codes that could still enter the
/// results. The guests that could are left in their query's queue. It holds only scratch memory.
class ListScan {
 public:
    /// `ahead` has reached this list, and moves past it with the first scan.
    void open(
            const ScanContext& context,
            Corpus& corpus,
            uint32_t list_no,
            ReadAhead& ahead,
            LoneScorer& lone);

    /// Scans the open list for up to kQueryGroup queries.
    void scan(const Visitor* visitors, size_t count, ScanStats& stats);

 private:
    /// Bounds are gathered for this many pages before any code is scored, so that the best go
    /// first.
    static constexpr size_t kRunPages = 8, kRunRows = kRunPages * kPageRows;

    /// A page of the run. Its rows are numbered on from its place in the run times kPageRows.
    struct RunPage {
        Page page;
        bool of_guests;
        size_t first, rows; ///< among the codes, or among the guests
    };

    /// One query's part in the scan of a list.
    struct Lane : Visitor {
        ListQuery query;
        size_t codes, count;      ///< of `picked`: those that are no guests, and all
        float max_admitted_bound; ///< the highest bound of a code of this run that entered

        /// A twin of a code that entered has its bound, and must be scored to settle the tie.
        float bar() const {
            return std::max(results->limit(), max_admitted_bound);
        }

        alignas(kCacheLine) float bounds[kRunRows];
        uint32_t picked[kRunRows + kBlockRows]; ///< the survivors, as rows of the run
    };

    RunPage page_at(size_t page_no) const;
    size_t rows_for(const Lane& lane, const RunPage& page) const;
    uint32_t offset_of(uint32_t row) const {
        return uint32_t(run_[row / kPageRows].first + row % kPageRows);
    }

    void first_pass(size_t lanes);
    void name_blocks_ahead(size_t slot, const uint8_t** blocks) const;
    void pick_all(Lane& lane) const;
    void prefetch_survivors(const Lane& lane, const RunPage& page, size_t count) const;
    void second_pass(Lane& lane, ScanStats& stats);
    size_t keep_wanted(Lane& lane);
    void score(Lane& lane, size_t count, bool prefetched, ScanStats& stats);
    size_t score_migrants(Lane& lane, uint32_t* group, size_t n, ScanStats& stats);
    void queue_guests(Lane& lane) const;

    const ScanContext* context_ = nullptr;
    Corpus* corpus_ = nullptr;
    uint32_t list_no_ = 0;
    const CodeList *list_ = nullptr, *guests_ = nullptr;
    size_t size_ = 0;            ///< with the guests
    ReadAhead* ahead_ = nullptr; ///< null after the first scan
    LoneScorer* lone_ = nullptr;
    Anchor anchor_;
    CodeList::Summary summary_ = {};

    std::vector<RunPage> run_;
    std::vector<float> minima_;
    std::vector<uint8_t> verdicts_; ///< for each code of the list, whether the selector admits it
    uint32_t chosen_[kRunRows];     ///< the survivors to score next, by their number
    alignas(kCacheLine) uint16_t sums_[kQueryGroup][kPageRows];
    Lane lanes_[kQueryGroup];
};

} // namespace faiss_tq
