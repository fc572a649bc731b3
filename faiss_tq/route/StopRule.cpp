#include <faiss_tq/route/StopRule.h>

#include <algorithm>
#include <cmath>
#include <limits>

namespace faiss_tq {

namespace {

constexpr float kTaperShare = 16;
// The distance of near-copies is lost in the codes' error, so it counts as at least this share of
// the nearest centroid's.
constexpr float kLeastDistance = 1.0f / 16;
constexpr float kInfinity = std::numeric_limits<float>::infinity();

float nearest_distance(const Ranking& ranking) {
    return std::max(ranking[0].cost - ranking.floor(), 0.0f);
}

} // namespace

float StopRule::threshold_for(const Ranking& ranking, size_t rank, const Round& round) {
    const float gap = ranking[rank].cost - ranking[0].cost;
    return gap > 0 ? std::min(gap / round.distance * Reach::shrinkage(rank), Ranking::kAnyCost) : 0;
}

// With room to spare: the share is a sample's, and those that pass may lie on the far side of their
// lists.
double StopRule::overall_rank(size_t k, double share) {
    return double(k) * (5 - 4 * share) / share;
}

Depth StopRule::depth() const {
    const size_t first = aim ? kNearRanks : taper ? nprobe / 3 + kNearRanks : nprobe;
    return {std::min(first, nprobe), nprobe, aim || taper, aim.has_value()};
}

void StopRule::begin_round(Ranking& ranking, const Findings& findings, Progress& progress) const {
    const size_t rank = progress.rank;
    progress.round_end = rank == 0 ? 1 : rank == 1 && (aim || nprobe > 8) ? kNearRanks : nprobe;
    if (aim && rank > 0 && !progress.stopped) {
        aim_round(ranking, findings, progress);
    }
    if (max_empty_lists > 0 && rank > 0) {
        progress.round_end = rank + 1;
        progress.empty_lists = findings.hits == progress.hits ? progress.empty_lists + 1 : 0;
        progress.stopped |= progress.empty_lists >= max_empty_lists;
    }
    progress.hits = findings.hits;
}

void StopRule::aim_round(Ranking& ranking, const Findings& findings, Progress& progress) const {
    const float distance =
            findings.has_limit
                    ? std::max(findings.distance, kLeastDistance * nearest_distance(ranking))
                    : kInfinity;
    if (progress.rank == 1 || (progress.hits == 0 && findings.passing < 1)) {
        progress.reach.nearest = ranking[progress.rank - 1].cost;
    }
    float threshold = aim->threshold;
    if (findings.has_limit && findings.passing < 1) {
        const double rank = overall_rank(aim->k, findings.passing);
        threshold = std::max(threshold, aim->efforts.at(rank).threshold);
    }
    progress.reach.span =
            findings.has_limit && threshold < Ranking::kAnyCost ? threshold * distance : kInfinity;
    if (!findings.has_limit) {
        progress.round_end = kNearRanks * progress.rank;
    }
    if (rehearsal != nullptr) {
        rehearsal->push_back({progress.rank, findings.limit, distance});
        progress.stopped = findings.has_limit && progress.rank >= kNearRanks;
    } else if (
            progress.round_end >= nprobe && progress.reach.span < kInfinity &&
            max_lists + max_codes + max_empty_lists == 0 && ranking.may_gather()) {
        // With no budget to spend on the nearest first, the last round needs no order.
        ranking.gather(progress.rank, progress.reach);
        progress.reach.span = kInfinity;
    }
}

// The most that the next centroid may cost.
float StopRule::reach(const Ranking& ranking, const Progress& progress) const {
    const size_t rank = progress.rank;
    if (aim && rank > 0) {
        return progress.reach.at(rank);
    }
    if (!taper || float(rank) * kTaperShare < float(nprobe)) {
        return Ranking::kAnyCost;
    }
    const float gap = std::sqrt(float(nprobe) / (kTaperShare * float(rank + 1)));
    return ranking[0].cost + nearest_distance(ranking) * gap / (1 - gap);
}

std::optional<uint32_t> StopRule::next_list(Ranking& ranking, Progress& progress) const {
    while (!progress.stopped && progress.rank < progress.round_end) {
        progress.stopped = progress.rank >= nprobe ||
                           (max_lists > 0 && progress.rank >= max_lists) ||
                           (max_codes > 0 && progress.codes >= max_codes) ||
                           !ranking.reaches(progress.rank, reach(ranking, progress));
        if (!progress.stopped && ranking[progress.rank++].list_no != kNone) {
            return ranking[progress.rank - 1].list_no;
        }
    }
    progress.stopped |= progress.rank >= nprobe;
    return std::nullopt;
}

} // namespace faiss_tq
