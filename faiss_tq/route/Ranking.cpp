#include <faiss_tq/route/Ranking.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <utility>

#include <faiss_tq/codec/CodeLayout.h>

namespace faiss_tq {

namespace {

constexpr float kBelowAllBounds = -std::numeric_limits<float>::infinity();
constexpr uint32_t kSignBit = 1u << 31;

thread_local std::vector<float> scratch;
thread_local std::vector<uint32_t> picked;

// Keys sort as (cost, centroid) would.
uint64_t key_of(float cost, uint32_t centroid) {
    uint32_t bits;
    cost += 0.0f;
    std::memcpy(&bits, &cost, sizeof(bits));
    return uint64_t(bits ^ (bits & kSignBit ? ~0u : kSignBit)) << 32 | centroid;
}

// Moves the keys that are at most `pivot` to the front, with no branch, and returns their end.
uint64_t* take_up_to(uint64_t* first, uint64_t* last, uint64_t pivot) {
    for (uint64_t* next = first; next != last; next++) {
        std::swap(*first, *next);
        first += *first <= pivot;
    }
    return first;
}

// Sorts the keys before `middle`, and leaves the larger ones behind them. It is a quicksort whose
// compares are no branches: those of std::sort are mispredicted half of the time. Keys are
// distinct.
void sort_front(uint64_t* first, uint64_t* middle, uint64_t* last, int depth = 32) {
    constexpr std::ptrdiff_t kFew = 12;
    for (; first < middle && last - first > kFew && depth > 0; depth--) {
        const uint64_t a = *first, b = first[(last - first) / 2], c = last[-1];
        uint64_t* const split =
                take_up_to(first, last, std::max(std::min(a, b), std::min(std::max(a, b), c)));
        if (split < middle) {
            sort_front(first, split, split, depth - 1);
            first = split;
        } else {
            last = split;
        }
    }
    if (last - first > kFew && first < middle) {
        std::sort(first, last);
        return;
    }
    for (uint64_t* next = first + 1; first < middle && next < last; next++) {
        uint64_t key = *next;
        for (uint64_t* slot = first; slot != next; slot++) {
            const uint64_t other = *slot;
            *slot = other < key ? other : key;
            key = other < key ? key : other;
        }
        *next = key;
    }
}

// About the k-th least of n values, from the minima of a few times k groups of them.
float rough_cutoff(const Kernel& kernel, const float* values, size_t n, size_t k) {
    const size_t groups = round_up(3 * k, kBlockRows);
    if (2 * groups > n) {
        return kernel.cutoff(values, n, k);
    }
    scratch.resize(std::max(scratch.size(), groups));
    kernel.minima(values, n, groups, scratch.data());
    return kernel.cutoff(scratch.data(), groups, k);
}

} // namespace

void Ranking::assign(size_t n, const int64_t* list_nos, const float* costs, float floor) {
    centroids_ = {};
    keys_.resize(n);
    for (size_t i = 0; i < n; i++) {
        keys_[i] = list_nos[i] < 0 ? key_of(0, kNone)
                                   : key_of(costs ? costs[i] : 0, uint32_t(list_nos[i]));
    }
    settled_ = most_ = n;
    floor_ = floor;
}

void Ranking::among(
        const CentroidView& centroids, const float* query, const uint32_t* numbers, size_t n) {
    centroids_ = centroids;
    scratch.resize(std::max(scratch.size(), n));
    centroids.costs(query, numbers, n, scratch.data());
    keys_.resize(n);
    std::transform(scratch.data(), scratch.data() + n, numbers, keys_.begin(), key_of);
    sort_front(keys_.data(), keys_.data() + n, keys_.data() + n);
    settled_ = most_ = n;
    floor_ = 0;
}

float* Ranking::bounds(size_t n) {
    bounds_.resize(round_up(n, kBlockRows));
    return bounds_.data();
}

void Ranking::start(
        const CentroidView& centroids,
        const RoundedCentroids* rounded,
        const float* query,
        float leeway,
        Depth depth) {
    centroids_ = centroids;
    rounded_ = rounded;
    query_ = query;
    leeway_ = leeway;
    bounds_count_ = false;
    most_ = depth.most;
    keys_.clear();
    settled_ = 0;
    scored_up_to_ = kBelowAllBounds;
    deepen(depth.first, kAnyCost);
    floor_ = depth.may_stop && settled_ > 0 ? centroids.floor(query, (*this)[0].list_no) : 0;
    bounds_count_ = depth.rough && depth.may_stop;
    leeway_ = 0;
}

// The most promising centroids show how much rank `end` will cost, and then all that could beat
// that are scored. A key is final once all bounds up to its cost have been scored.
void Ranking::deepen(size_t end, float reach) {
    end = std::min(end, most_);
    if (keys_.size() < end) {
        const float cut = rough_cutoff(*centroids_.kernel, bounds_.data(), centroids_.size, end);
        score(std::min(cut + leeway_ / 2, reach));
    }
    float needed = reach;
    if (keys_.size() >= end) {
        const size_t open = keys_.size() - settled_;
        scratch.resize(std::max(scratch.size(), round_up(open, kBlockRows)));
        std::transform(
                keys_.begin() + std::ptrdiff_t(settled_), keys_.end(), scratch.begin(), cost_of);
        const float nearest = centroids_.kernel->cutoff(scratch.data(), open, 1);
        const float last = centroids_.kernel->cutoff(scratch.data(), open, end - settled_);
        needed = std::min(std::max(last, nearest + leeway_), reach);
    }
    score(needed);
    uint64_t* const first = keys_.data() + settled_;
    uint64_t* const sure =
            take_up_to(first, keys_.data() + keys_.size(), key_of(scored_up_to_, kNone));
    settled_ = std::min(size_t(sure - keys_.data()), most_);
    sort_front(first, keys_.data() + settled_, sure);
}

// The scored costs close in on the reach from below. Only those near the last rank need an order.
void Ranking::gather(size_t first, Reach reach) {
    // The keys of [from, to) that cost at most so much go to its front, which ends at the result.
    auto split = [&](size_t from, size_t to, float cost) {
        uint64_t* const keys = keys_.data();
        return size_t(take_up_to(keys + from, keys + to, key_of(cost, kNone)) - keys);
    };
    size_t sure = first, known = keys_.size();
    while (keys_.size() < centroids_.size) {
        known = split(sure, keys_.size(), scored_up_to_);
        const float most = reach.at(known);
        if (scored_up_to_ >= most) {
            break;
        }
        // The reach falls as the ranks mount, and they meet about here.
        const float room = most - reach.nearest;
        const float share = std::max((scored_up_to_ - reach.nearest) / room, 1.0f / 16);
        const float guess =
                reach.nearest + 1.04f * room * std::pow(share, share < 0.5f ? 0.6f : 0.5f);
        score(guess > scored_up_to_ && guess < most ? guess : most);
        sure = std::exchange(known, keys_.size());
    }
    sure = split(sure, known, reach.at(known));
    const size_t doubtful = split(sure, known, reach.at(sure));
    sort_front(keys_.data() + sure, keys_.data() + doubtful, keys_.data() + doubtful);
    while (sure < doubtful && cost_of(keys_[sure]) <= reach.at(sure)) {
        sure++;
    }
    settled_ = most_ = sure;
}

void Ranking::score(float limit) {
    if (!(limit > scored_up_to_)) {
        return;
    }
    picked.resize(std::max(picked.size(), round_up(centroids_.size, kBlockRows)));
    uint32_t* const chosen = picked.data();
    const size_t n = centroids_.kernel->select(
            bounds_.data(), centroids_.size, scored_up_to_, limit, chosen);
    scored_up_to_ = limit;
    scratch.resize(std::max(scratch.size(), n));
    float* const costs = scratch.data();
    if (rounded_ != nullptr) {
        rounded_->costs(query_, centred, chosen, n, costs);
    } else {
        centroids_.costs(query_, chosen, n, costs);
    }
    const size_t before = keys_.size();
    keys_.resize(before + n);
    for (size_t i = 0; i < n; i++) {
        const float cost = bounds_count_ ? std::max(costs[i], bounds_[chosen[i]]) : costs[i];
        keys_[before + i] = key_of(cost, chosen[i]);
    }
}

} // namespace faiss_tq
