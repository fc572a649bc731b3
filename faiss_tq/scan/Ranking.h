#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <vector>

#include <faiss_tq/scan/Anchor.h>
#include <faiss_tq/scan/Centres.h>

namespace faiss_tq {

/// A list that a query may visit.
struct Probe {
    static constexpr uint32_t kNone = UINT32_MAX;

    uint32_t list_no; ///< kNone takes up a rank, and is not visited
    float cost;       ///< of its centre
};

/// How many ranks are wanted at once, and how many at most.
struct Depth {
    size_t first, most;
    bool may_stop = false; ///< by the costs, which then need their `floor`
    /// Rank as a flat quantizer would. A graph of centroids does not reach the far ones.
    bool exact = false;
};

/** One query's lists, nearest first.
 *
 * A router gives a cheap bound for every centre. Exact costs are then worked out only for the
 * centres that could take one of the ranks that are asked for.
 */
class Ranking {
 public:
    static constexpr float kAnyCost = std::numeric_limits<float>::max();

    /// Takes n lists that are in order already. A negative one is skipped. `costs` may be null.
    void assign(size_t n, const int64_t* list_nos, const float* costs, float floor = 0);

    /** Starts from a bound for each centre, followed by slack up to a multiple of 32.
     *
     * @param doubt  how much further than its bound allows a centre may yet lie; it is looked for
     *               that far if it could be the nearest, since that one matters most
     */
    void start(
            const Centres& centres,
            const float* query,
            const float* bounds,
            float doubt,
            Depth depth);

    /// Whether there is a list of this rank that costs at most `reach`. Ask for ranks in turn.
    bool reaches(size_t rank, float reach = kAnyCost) {
        if (rank >= settled_ && rank < most_) {
            deepen(reach);
        }
        return rank < settled_ && !((*this)[rank].cost > reach);
    }

    /// A rank that `reaches` has vouched for.
    Probe operator[](size_t rank) const;

    /// Whether the costs are exact ones under a metric, and not a caller's.
    bool is_exact(bool inner_product) const {
        return centres_.data != nullptr && centres_.inner_product == inner_product;
    }

    KnownProduct product(Probe probe) const {
        return {is_exact(true) ? centres_[probe.list_no] : nullptr, 0 - probe.cost};
    }

    /// See `Centres::floor`; that of the nearest centre.
    float floor() const {
        return floor_;
    }

 private:
    struct Candidates {
        const float* bounds;
        const uint32_t* centres; ///< null if they are all, in order
        size_t size;
    };

    void deepen(float reach);
    void settle(const Candidates& candidates, size_t end, float reach);
    void score(const Candidates& candidates, float limit);

    Centres centres_;
    const float* query_ = nullptr;
    float doubt_ = 0, floor_ = 0;
    float scored_up_to_ = 0; ///< every centre with a bound up to this is in `keys_`
    size_t settled_ = 0, most_ = 0;
    std::vector<uint64_t> keys_; ///< cost and centre; the first `settled_` are final
    std::vector<float> kept_bounds_;
    std::vector<uint32_t> kept_centres_;
};

} // namespace faiss_tq
