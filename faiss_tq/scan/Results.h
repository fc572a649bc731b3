#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <vector>

#include <faiss_tq/store/IdMap.h>

namespace faiss_tq {

struct Hit {
    float cost;
    Slot slot;
    int64_t id;

    /// Ties go to the lower id, so that their order does not depend on the order of the scan.
    bool operator<(const Hit& other) const {
        return cost < other.cost || (cost == other.cost && id < other.id);
    }
};

/// The best hits of one query: the k cheapest of those that cost at most a limit.
class Results {
 public:
    static constexpr size_t kAll = std::numeric_limits<size_t>::max();
    static constexpr float kNoLimit = std::numeric_limits<float>::max();

    void reset(size_t k, float limit = kNoLimit) {
        k_ = k;
        limit_ = limit;
        ids_ = nullptr;
        hits_.clear();
        hits_.reserve(std::min<size_t>(k, 128));
    }

    /// For one that has no radius.
    void clear() {
        limit_ = kNoLimit;
        hits_.clear();
    }

    /// Lets hits come without their ids, which would each be a cache miss.
    void take_ids_from(const IdMap* ids) {
        ids_ = ids;
    }

    size_t k() const {
        return k_;
    }
    /// In no order, and perhaps without their ids.
    const std::vector<Hit>& hits() const {
        return hits_;
    }
    /// No hit that costs more than this can enter.
    float limit() const {
        return limit_;
    }
    /// Whether that is a radius, or the cost of the k-th hit.
    bool has_limit() const {
        return k_ == kAll || hits_.size() == k_;
    }

    /// Takes a hit that costs at most `limit()`. Returns whether it entered.
    bool offer(const Hit& hit) {
        if (hits_.size() < k_) {
            hits_.push_back(hit);
            for (size_t hole = k_ / 2; hits_.size() == k_ && hole-- > 0;) {
                sink(hole, hits_[hole]);
            }
        } else if (is_before(hit, hits_.front())) {
            sink(0, hit);
        } else {
            return false;
        }
        limit_ = hits_.size() == k_ ? hits_.front().cost : limit_;
        return true;
    }

    /// The hits, cheapest first. Offer no more after this.
    const std::vector<Hit>& sorted() {
        for (Hit& hit : hits_) {
            hit.id = id_of(hit);
        }
        std::sort(hits_.begin(), hits_.end());
        return hits_;
    }

 private:
    int64_t id_of(const Hit& hit) const {
        return ids_ ? (*ids_)[hit.slot] : hit.id;
    }
    bool is_before(const Hit& a, const Hit& b) const {
        return __builtin_expect(a.cost == b.cost, false) ? id_of(a) < id_of(b) : a.cost < b.cost;
    }

    // Full results are a heap, with the worst first.
    void sink(size_t hole, const Hit hit) {
        for (size_t child = 2 * hole + 1; child < k_; child = 2 * hole + 1) {
            child += child + 1 < k_ && is_before(hits_[child], hits_[child + 1]);
            if (!is_before(hit, hits_[child])) {
                break;
            }
            hits_[hole] = hits_[child];
            hole = child;
        }
        hits_[hole] = hit;
    }

    size_t k_ = 0;
    float limit_ = kNoLimit;
    const IdMap* ids_ = nullptr;
    std::vector<Hit> hits_;
};

} // namespace faiss_tq
