#pragma once

#include <faiss_tq/scan/scoring.h>

namespace faiss_tq {

/// Scores one code at a time, wherever it lies and whatever its anchor. It holds only scratch
/// memory: its latest centred queries.
class LoneScorer {
 public:
    /// Call it before each batch, whose queries may lie where the last one's did.
    void reset();

    /// Starts fetching what `offer` will read, for a code that no first pass has met.
    static void prefetch_code(const Corpus& corpus, Place place);

    /// Offers the code at a place of `list` to a rotated query's results. Returns whether it
    /// entered.
    bool offer(
            const ScanContext& context,
            const Corpus& corpus,
            const CodeList& list,
            Place place,
            const float* query,
            Results& results);

 private:
    static constexpr int kSlotBits = 5;

    struct Centred {
        const float *query = nullptr, *anchor = nullptr;
        ListQuery prepared;
    };

    const ListQuery& centred(const ScanContext& context, const float* query, const Anchor& anchor);

    Centred slots_[1 << kSlotBits];
    bool used_ = false;
};

} // namespace faiss_tq
