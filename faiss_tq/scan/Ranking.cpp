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

uint32_t* room_to_pick(size_t n) {
    picked.resize(std::max(picked.size(), round_up(n, kBlockRows)));
    return picked.data();
}

} // namespace

Probe Ranking::operator[](size_t rank) const {
    auto bits = uint32_t(keys_[rank] >> 32);
    bits ^= bits & kSignBit ? kSignBit : ~0u;
    Probe probe = {uint32_t(keys_[rank]), 0};
    std::memcpy(&probe.cost, &bits, sizeof(bits));
    return probe;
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
    auto sort = [&] { std::sort(keys_.begin() + std::ptrdiff_t(settled_), keys_.end()); };
    sort();
    if (const size_t before = keys_.size(); before >= end) {
        score(candidates,
              std::min(std::max((*this)[end - 1].cost, (*this)[0].cost + doubt_), reach));
        if (keys_.size() > before) {
            sort();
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
