#pragma once

#include <vector>

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// A partition before a call that adds in several commits, so that a failure can take them back.
class Checkpoint {
 public:
    /// `appends` is how many rows are to come.
    Checkpoint(Partition& partition, size_t appends);

    /// Commits an addition, and notes where it goes.
    void commit(Addition addition);

    /// The rows that have come since, as long as no entry has moved.
    std::vector<Place> appended() const;

    /// Removes those rows, which now lie at `places`, and restores the counts.
    void rewind(std::vector<Place> places);

 private:
    Partition& partition_;
    const bool all_lists_;
    const faiss::idx_t ntotal_;
    const Tally tally_;
    std::vector<Place> ends_; ///< of the lists, before they grew; the first for a list counts
};

} // namespace faiss_tq
