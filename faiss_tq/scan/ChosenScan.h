#pragma once

#include <vector>

#include <faiss_tq/scan/LoneScorer.h>

namespace faiss_tq {

/// The cascade over a few entries that lie anywhere, such as those that pass a narrow filter. It
/// reads only their blocks, and routes nothing. It holds only scratch memory.
class ChosenScan {
 public:
    /// About the time that a query takes over some places, in codes of an ordinary scan.
    static size_t cost(const std::vector<Place>& places);

    /// Offers the entries at `places`, which are in order, to results[i] for n rotated queries. The
    /// corpus can `peek` at every list.
    ScanStats run(
            const ScanContext& context,
            const Corpus& corpus,
            const std::vector<Place>& places,
            size_t n,
            const float* queries,
            Results* results);

 private:
    void first_pass(const ScanContext& context, const Corpus& corpus, const float* query);
    void second_pass(
            const ScanContext& context, const Corpus& corpus, const float* query, Results& results);

    const std::vector<Place>* places_ = nullptr;
    ScanStats stats_;
    std::vector<std::pair<float, uint32_t>> bounds_; ///< and numbers of the places
    AlignedVector<uint8_t> shared_room_;
    ListQuery list_query_;
    LoneScorer lone_;
};

} // namespace faiss_tq
