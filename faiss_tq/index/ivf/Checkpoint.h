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

    /// Removes the vectors that have come since, and restores the counts.
    void rewind();

 private:
    Partition& partition_;
    const bool all_lists_;
    const faiss::idx_t ntotal_;
    const Tally tally_;
    std::vector<Slot> new_rows_;
    /// Of a plain index's lists, before they grew. The first for a list counts.
    std::vector<Place> ends_;
};

} // namespace faiss_tq
