#pragma once

#include <cstddef>
#include <cstdint>

#include <faiss_tq/scan/Corpus.h>
#include <faiss_tq/scan/Results.h>

namespace faiss_tq {

/// How far a query goes down its lists. The scan asks before each round. A budget of 0 is none.
struct StopRule {
    explicit StopRule(size_t lists) : nprobe(lists) {}

    size_t nprobe;
    size_t max_lists = 0;
    /// As in FAISS, the codes that a selector rejects are free.
    size_t max_codes = 0;
    /// The list in which `max_codes` runs out is scanned to its end.
    bool whole_lists = false;
    /// The most lists in a row that may add nothing to the results.
    size_t max_empty_lists = 0;
    /// See taper.h.
    bool taper = false;

    /// What one query has spent.
    struct Progress {
        size_t codes = 0, hits = 0, empty_lists = 0;
    };

    /// Whether the order of the lists matters within a round too.
    bool counts_lists() const {
        return max_lists > 0 || max_codes > 0 || max_empty_lists > 0;
    }

    /// The rank at which the round that starts at `begin` ends.
    size_t round_end(size_t begin) const;

    /// How many of a list's first codes a query scans; 0 skips it. Ask for each rank in turn.
    uint32_t rows(
            Corpus& corpus,
            const Probe& probe,
            size_t rank,
            const Results& results,
            Progress& progress) const {
        return counts_lists() ? budgeted_rows(corpus, probe, rank, results, progress) : probe.rows;
    }

 private:
    uint32_t budgeted_rows(
            Corpus& corpus,
            const Probe& probe,
            size_t rank,
            const Results& results,
            Progress& progress) const;
};

} // namespace faiss_tq
