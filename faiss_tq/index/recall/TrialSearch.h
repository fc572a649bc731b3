#pragma once

#include <memory>
#include <optional>
#include <vector>

#include <faiss_tq/index/QueryBatch.h>
#include <faiss_tq/index/partition/ListsCorpus.h>

namespace faiss_tq {

/// Finds the neighbours of some trial queries in an index that has entries, by a search that is far
/// wider than any target needs. The caller holds the lock, to read or write.
class TrialSearch {
 public:
    static constexpr Slot kNotStored = ~Slot(0);

    /// The count of lists that it starts with.
    static size_t width(size_t nlist);

    /// The n stored vectors that the numbers from `serial` on draw. Draws spread evenly over any
    /// run of numbers, and seldom repeat.
    static std::vector<Slot> draw(const Partition& partition, uint64_t serial, size_t n);
    static std::vector<float> vectors_at(
            const Partition& partition, const std::vector<Slot>& slots);

    /// A query that is stored, at `selves`, is left out of its own answer with its *twins*, the
    /// entries that cost the same to within the codes' error.
    /// @param widens  whether to go on while the last lists still bring neighbours
    TrialSearch(
            const Partition& partition,
            const float* x,
            const std::vector<Slot>& selves,
            const std::vector<size_t>& wanted,
            bool widens);

    const Partition& partition;
    ScanContext context;
    const QueryBatch::Handle batch;
    /// The rankings are those of a search for a target.
    const std::shared_ptr<const Centroids> centroids;
    ListsCorpus corpus;
    size_t lists;                        ///< that were searched
    std::vector<std::vector<Hit>> found; ///< by query, cheapest first

    const float* rotated(size_t query_no) const {
        return &batch->rotated[query_no * partition.codec.layout.padded_d];
    }
    /// A query's rank of each list that was searched, and kNone for the others.
    std::vector<uint32_t> ranks(size_t query_no) const;
    /// Those in which an entry can be met.
    std::vector<uint32_t> lists_of(Slot slot) const;
    /// The entries that were left out of a query's answer.
    const std::vector<Slot>& twins(size_t query_no) const {
        return twins_[query_no];
    }

 private:
    void search(const std::vector<Slot>& selves, const std::vector<size_t>& wanted);
    void keep_without_twins(size_t query_no, Slot self);
    bool last_lists_matter() const;

    std::vector<std::vector<Slot>> twins_;
};

} // namespace faiss_tq
