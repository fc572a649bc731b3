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
// The same for the usual result, so that near-copies which a filter refuses cost little.
constexpr float kLeastUsualDistance = 0.7f;
// How much further the lists of a vector lie, as it lies further. Far vectors are more scattered.
// Under inner product, uneven lengths may call for more.
constexpr float kReachPerDistance = 1.1f;
// A threshold is measured on the k-th result of a few lists, which is about so much further than
// the true one. A radius is exact.
constexpr float kEarlyDistance = 1.2f;
// Beyond the trials' distances, the threshold grows with the square of the ratio, up to this ratio.
// The reach also grows by a share of the difference.
constexpr float kFurthest = 1.5f, kReachBeyondTrials = 0.15f;
constexpr float kInfinity = std::numeric_limits<float>::infinity();

float nearest_distance(const Ranking& ranking) {
    return std::max(ranking[0].cost - ranking.floor(), 0.0f);
}

} // namespace

float StopRule::threshold_for(const Ranking& ranking, size_t rank, const Round& round) {
    const float gap = ranking[rank].cost - ranking[0].cost;
    return gap > 0 ? std::min(gap / round.scale * Reach::shrinkage(rank), Ranking::kAnyCost) : 0;
}

StopRule::Aim StopRule::Aim::for_nearest(const Efforts& efforts, size_t k) {
    const size_t usual_k = std::min(k, Trials::kLevels.back());
    const Effort effort = efforts.at(double(usual_k));
    return {effort.threshold, effort.far, usual_k};
}

StopRule::Aim StopRule::Aim::for_radius(const Efforts& efforts) {
    Aim aim = for_nearest(efforts, Trials::kLevels.back());
    aim.threshold = std::max(aim.threshold, efforts.at(10).threshold);
    aim.has_radius = true;
    return aim;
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
    const size_t rank = progress.rank;
    const float nearest = nearest_distance(ranking);
    float distance = std::max(findings.distance, kLeastDistance * nearest);
    const float usual =
            std::min(distance, std::max(findings.usual_distance, kLeastUsualDistance * nearest));
    const float unit = ranking.floor() < 0 ? -ranking.floor() : 1, far = unit * aim->far;
    float excess = std::max(kReachPerDistance, findings.steepness) * (distance - usual);
    if (aim->has_radius) {
        // The hits of a small radius lie no nearer to their centroids than others do.
        distance = std::max(kEarlyDistance * distance, nearest);
        excess *= kEarlyDistance;
    }
    float scale = distance * (distance < 2 * nearest ? std::max(distance / nearest, 1.0f) : 2);
    if (!findings.has_limit || !(scale < kInfinity)) {
        scale = kInfinity;
    }
    progress.reach = {ranking[0].cost, kInfinity};
    if (scale < kInfinity && aim->threshold < Ranking::kAnyCost) {
        const float beyond = std::max(usual - far, 0.0f);
        const float ratio = beyond > 0 ? std::min(usual / far, kFurthest) : 1;
        // In tight groups the threshold is near 0, and says nothing of what lies outside them.
        progress.reach = {
                ranking[0].cost + excess + kReachBeyondTrials * beyond,
                std::max(aim->threshold * scale * ratio * ratio, excess + beyond)};
    }
    // A large excess comes from few results, and changes as more are found.
    if (!findings.has_limit || aim->has_radius ||
        2 * excess * Reach::shrinkage(rank) > progress.reach.span) {
        progress.round_end = kNearRanks * rank;
    }
    if (rehearsal != nullptr) {
        rehearsal->push_back({rank, findings.limit, scale, distance / unit});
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
