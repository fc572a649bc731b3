#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <vector>

#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/route/RoundedCentroids.h>
#include <faiss_tq/store/Place.h>

namespace faiss_tq {

/// A list that a query may visit.
struct Probe {
    uint32_t list_no; ///< kNone takes up a rank, and is not visited
    float cost;       ///< of its centroid
};

/// How many ranks are wanted at once, and how many at most.
struct Depth {
    size_t first, most;
    bool may_stop = false; ///< by the costs, which then need their `floor`
    /// The ranks need not be the quantizer's. Costs may then be off by a hundredth, and a graph of
    /// centroids, which does not reach the far ones, is not asked.
    bool rough = false;
};

/// The most that a centroid may cost to be visited, which falls with its rank.
struct Reach {
    float nearest = 0, span = 0;

    static float shrinkage(size_t rank) {
        return std::sqrt(std::sqrt(float(rank)));
    }
    /// For a rank above 0.
    float at(size_t rank) const {
        return std::min(nearest + span / shrinkage(rank), std::numeric_limits<float>::max());
    }
};

/** One query's lists, nearest first.
 *
 * A router gives a cheap bound for every centroid. Costs are then worked out only for the centroids
 * that could take one of the ranks that are asked for.
 */
class Ranking {
 public:
    static constexpr float kAnyCost = std::numeric_limits<float>::max();

    /// Takes n lists that are in order already. A negative one is skipped. `costs` may be null.
    void assign(size_t n, const int64_t* list_nos, const float* costs, float floor = 0);
    /// Ranks just n of some centroids.
    void among(
            const CentroidView& centroids, const float* query, const uint32_t* numbers, size_t n);

    // For a router, which fills these two before `start`.

    /// Room for a bound for each of n centroids, up to a multiple of 32.
    float* bounds(size_t n);
    CentredQuery centred;

    /** @param rounded  if given, it scores in place of the floats, and needs `centred`
     *  @param leeway   how much nearer than its bound a centroid may yet lie; it is looked for that
     *                  far if it could be the nearest, since that one matters most
     */
    void start(
            const CentroidView& centroids,
            const RoundedCentroids* rounded,
            const float* query,
            float leeway,
            Depth depth);

    /// Whether there is a list of this rank that costs at most `reach`. Ask for ranks in turn.
    bool reaches(size_t rank, float reach = kAnyCost) {
        if (rank >= settled_ && rank < most_ && reach > scored_up_to_) {
            deepen(std::max(2 * settled_, rank + 8), reach);
        }
        return rank < settled_ && !((*this)[rank].cost > reach);
    }

    /// Ends a router's ranking of all centroids where the costs pass a reach. From rank `first` on,
    /// which follows one that `reaches` has vouched for, its lists are then in no order.
    void gather(size_t first, Reach reach);

    /// Fetches what `reaches` and `gather` read.
    void prefetch() const {
        faiss_tq::prefetch(keys_.data(), keys_.size() * sizeof(uint64_t));
        faiss_tq::prefetch(bounds_.data(), bounds_.size() * sizeof(float));
    }

    /// A rank that `reaches` has vouched for.
    Probe operator[](size_t rank) const {
        return {uint32_t(keys_[rank]), cost_of(keys_[rank])};
    }

    bool may_gather() const {
        return centroids_.data != nullptr && most_ >= centroids_.size;
    }
    /// Whether the costs are our own under a metric, and not a caller's.
    bool is_by(bool inner_product) const {
        return centroids_.data != nullptr && centroids_.inner_product == inner_product;
    }

    /// See `CentroidView::floor`; that of the nearest centroid.
    float floor() const {
        return floor_;
    }

 private:
    static float cost_of(uint64_t key) {
        const auto bits = uint32_t(key >> 32), sign = 1u << 31;
        const uint32_t plain = bits ^ (bits & sign ? sign : ~0u);
        return load<float>(reinterpret_cast<const uint8_t*>(&plain));
    }

    void deepen(size_t end, float reach);
    void score(float limit);

    CentroidView centroids_;
    const RoundedCentroids* rounded_ = nullptr;
    const float* query_ = nullptr;
    float leeway_ = 0, floor_ = 0;
    /// Past the first ranks of a rough ranking that may stop, a centroid costs at least its bound.
    /// Its rank is then the same however far the query looks, and a trial can foresee it.
    bool bounds_count_ = false;
    float scored_up_to_ = 0; ///< every centroid with a bound up to this is in `keys_`
    size_t settled_ = 0, most_ = 0;
    std::vector<uint64_t> keys_; ///< cost and centroid; the first `settled_` are final
    AlignedVector<float> bounds_;
};

} // namespace faiss_tq
