#pragma once

#include <vector>

#include <faiss_tq/scan/LoneScorer.h>
#include <faiss_tq/scan/PlaceSet.h>

namespace faiss_tq {

/** One query's guests that have survived the first pass, and wait to be scored from their homes.
 *
 * A home is a long way off in memory, so they wait as long as they can. By then the limit has ruled
 * most of them out, and the homes of many others have been scanned in their own lists.
 */
class GuestQueue {
 public:
    void clear() {
        waiting_.clear();
        done_.clear();
        any_scored_ = false;
    }

    /// The codes of this list get their own chance, and need none from their guests.
    void visit(uint32_t list_no) {
        done_.add(whole(list_no));
    }

    bool has_scored_any() const {
        return any_scored_;
    }
    /// Whether a code has been scored by way of a guest.
    bool has_scored(Place home) const {
        return any_scored_ && done_.has(home);
    }

    void push(float bound, Place home) {
        waiting_.push_back({bound, home});
    }

    /// Whether so many have a chance that their scores would tighten the limit.
    bool is_crowded(float limit);

    /// Empties the queue, the most promising first.
    void score(
            const ScanContext& context,
            const Corpus& corpus,
            const float* query,
            Results& results,
            LoneScorer& scorer,
            ScanStats& stats);

 private:
    struct Waiting {
        float bound;
        Place home;
    };

    static Place whole(uint32_t list_no) {
        return {list_no, UINT32_MAX};
    }

    void drop_hopeless(float limit);

    std::vector<Waiting> waiting_;
    PlaceSet done_;
    bool any_scored_ = false;
};

} // namespace faiss_tq
