#pragma once

#include <memory>
#include <optional>

#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/scan/Corpus.h>

namespace faiss_tq {

/// An index's lists as one thread's scan reads them. Lists of any other kind (arrays, on disk) are
/// put in the scan's layout as they are opened, so they give the same results.
class ListsCorpus final : public Corpus {
 public:
    ListsCorpus(
            const Partition& partition,
            const Centroids& current,
            const faiss::SearchParametersIVF* params);

    /// Lets lists of another kind fetch those of the first ranks ahead of the scan.
    void announce(size_t n, Ranking* rankings, size_t ranks) const;

    const CodeList& open(size_t list_no) override;
    const CodeList* peek(size_t list_no) const override;
    Anchor anchor(size_t list_no) const override;
    bool admits(int64_t id) const override;
    Lengths lengths(bool of_all) const override;

 private:
    const Partition& partition_;
    const Centroids& centroids_;
    const std::vector<CodeList>* own_;
    const faiss::IDSelector* sel_;
    void* context_;
    std::optional<CodeList> converted_;
    size_t converted_list_ = SIZE_MAX;
};

} // namespace faiss_tq
