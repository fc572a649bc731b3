#include <faiss_tq/scan/Ranking.h>

#include <algorithm>
#include <cstring>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/scan/cutoff.h>

namespace faiss_tq {

namespace {

constexpr float kBelowAllBounds = -std::numeric_limits<float>::infinity();
constexpr uint32_t kSignBit = 1u << 31;
// Bounds are noisy, so this many centres stay in the running for each rank that may yet be wanted.
constexpr size_t kKeptPerRank = 3;

thread_local std::vector<float> minima;
thread_local std::vector<uint32_t> picked;

// Keys sort as (cost, centre) would.
uint64_t key_of(float cost, uint32_t centre) {
    uint32_t bits;
    cost += 0.0f;
    std::memcpy(&bits, &cost, sizeof(bits));
    return uint64_t(bits ^ (bits & kSignBit ? ~0u : kSignBit)) << 32 | centre;
}

float cost_of(uint64_t key) {
    auto bits = uint32_t(key >> 32);
    bits ^= bits & kSignBit ? kSignBit : ~0u;
    float cost;
    std::memcpy(&cost, &bits, sizeof(bits));
    return cost;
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

uint32_t* room_to_pick(size_t n) {
    picked.resize(std::max(picked.size(), round_up(n, kBlockRows)));
    return picked.data();
}

} // namespace

Probe Ranking::operator[](size_t rank) const {
    return {uint32_t(keys_[rank]), cost_of(keys_[rank])};
}

void Ranking::assign(size_t n, const int64_t* list_nos, const float* costs, float floor) {
    centres_ = {};
    keys_.resize(n);
    for (size_t i = 0; i < n; i++) {
        keys_[i] = list_nos[i] < 0 ? key_of(0, Probe::kNone)
                                   : key_of(costs ? costs[i] : 0, uint32_t(list_nos[i]));
    }
    settled_ = most_ = n;
    floor_ = floor;
}

void Ranking::start(
        const Centres& centres, const float* query, const float* bounds, float doubt, Depth depth) {
    centres_ = centres;
    query_ = query;
    doubt_ = doubt;
    most_ = depth.most;
    keys_.clear();
    settled_ = 0;
    scored_up_to_ = kBelowAllBounds;
    settle({bounds, nullptr, centres.size}, depth.first, kAnyCost);
    floor_ = depth.may_stop && settled_ > 0 ? centres.floor(query, (*this)[0].list_no) : 0;
    if (depth.first == depth.most || settled_ == 0) {
        most_ = settled_;
        return;
    }
    const float limit = cutoff(bounds, centres.size, kKeptPerRank * most_, minima);
    uint32_t* kept = room_to_pick(centres.size);
    kept_centres_.assign(
            kept,
            kept + centres.kernel->select(bounds, centres.size, kBelowAllBounds, limit, kept));
    kept_bounds_.resize(round_up(kept_centres_.size(), kBlockRows));
    std::transform(
            kept_centres_.begin(), kept_centres_.end(), kept_bounds_.begin(),
            [&](uint32_t c) { return bounds[c]; });
}

void Ranking::deepen(float reach) {
    settle({kept_bounds_.data(), kept_centres_.data(), kept_centres_.size()},
           std::min(2 * settled_, most_), reach);
}

// The most promising centres show how much the last rank will cost, and then all that could beat
// that are scored.
void Ranking::settle(const Candidates& candidates, size_t end, float reach) {
    score(candidates,
          std::min(cutoff(candidates.bounds, candidates.size, end, minima) + doubt_ / 2, reach));
    auto sort_from = [&](size_t first) {
        uint64_t* const keys = keys_.data();
        sort_front(keys + first, keys + std::min(end, keys_.size()), keys + keys_.size());
    };
    sort_from(settled_);
    if (const size_t before = keys_.size(); before >= end) {
        score(candidates,
              std::min(std::max((*this)[end - 1].cost, (*this)[0].cost + doubt_), reach));
        // Most of the newcomers lose, and the ranks before the best of them stand.
        const auto newcomers = keys_.begin() + std::ptrdiff_t(before);
        if (newcomers != keys_.end()) {
            const auto first = keys_.begin() + std::ptrdiff_t(settled_);
            const uint64_t best = *std::min_element(newcomers, keys_.end());
            sort_from(
                    size_t(std::lower_bound(first, keys_.begin() + std::ptrdiff_t(end), best) -
                           keys_.begin()));
        }
    }
    settled_ = std::min(end, keys_.size());
}

void Ranking::score(const Candidates& candidates, float limit) {
    if (!(limit > scored_up_to_)) {
        return;
    }
    uint32_t* chosen = room_to_pick(candidates.size);
    const size_t n = centres_.kernel->select(
            candidates.bounds, candidates.size, scored_up_to_, limit, chosen);
    scored_up_to_ = limit;
    for (size_t i = 0; candidates.centres != nullptr && i < n; i++) {
        chosen[i] = candidates.centres[chosen[i]];
    }
    constexpr size_t kAhead = 1024; // floats on their way from memory
    const size_t lead = std::max<size_t>(kAhead / centres_.padded_d, 1);
    for (size_t i = 0, fetched = 0; i < n; i++) {
        for (; fetched < std::min(n, i + lead + 1); fetched++) {
            prefetch(
                    centres_[chosen[fetched]], std::min(centres_.padded_d, kAhead) * sizeof(float));
        }
        keys_.push_back(key_of(centres_.cost(query_, chosen[i]), chosen[i]));
    }
}

} // namespace faiss_tq
