#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <vector>

namespace faiss_tq {

struct Hit {
    float cost;
    uint32_t list_no;
    uint32_t offset;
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
        hits_.clear();
        hits_.reserve(std::min<size_t>(k, 128));
    }

    size_t k() const {
        return k_;
    }
    size_t size() const {
        return hits_.size();
    }
    /// No hit that costs more than this can enter.
    float limit() const {
        return limit_;
    }

    /// Takes a hit that costs at most `limit()`. Returns whether it entered.
    bool offer(const Hit& hit) {
        if (hits_.size() < k_) {
            hits_.push_back(hit);
            if (hits_.size() < k_) {
                return true;
            }
            std::make_heap(hits_.begin(), hits_.end());
        } else if (hit < hits_.front()) {
            replace_worst(hit);
        } else {
            return false;
        }
        limit_ = hits_.front().cost;
        return true;
    }

    /// The hits, cheapest first. Offer no more after this.
    const std::vector<Hit>& sorted() {
        std::sort(hits_.begin(), hits_.end());
        return hits_;
    }

 private:
    // One descent, where std::pop_heap and std::push_heap would make two.
    void replace_worst(const Hit& hit) {
        size_t hole = 0;
        for (size_t child = 1; child < k_; child = 2 * hole + 1) {
            child += child + 1 < k_ && hits_[child] < hits_[child + 1];
            if (!(hit < hits_[child])) {
                break;
            }
            hits_[hole] = hits_[child];
            hole = child;
        }
        hits_[hole] = hit;
    }

    size_t k_ = 0;
    float limit_ = kNoLimit;
    std::vector<Hit> hits_;
};

} // namespace faiss_tq
