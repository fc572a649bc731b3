#include <faiss_tq/scan/StopRule.h>

#include <algorithm>
#include <cmath>

namespace faiss_tq {

namespace {

constexpr float kTaperShare = 16;
// A filter is asked about this many ids of a list, until at least so many have passed.
constexpr size_t kAskedPerList = 64, kFewestPassed = 16;

} // namespace

StopRule StopRule::tapered(float effort, size_t nlist) {
    StopRule rule(effort < float(nlist) ? size_t(std::ceil(effort)) : nlist);
    rule.taper = true;
    rule.effort = effort;
    return rule;
}

// The inverse of `reach`.
float StopRule::effort_for(const Ranking& ranking, size_t rank) {
    const float distance = ranking[rank].cost - std::min(ranking.floor(), ranking[0].cost);
    const float gap = distance > 0 ? (ranking[rank].cost - ranking[0].cost) / distance : 0;
    const auto before = float(rank);
    return std::max(
            before + std::max(std::sqrt(gap), 0.01f),
            kTaperShare * std::min((before + 1) * gap * gap, before + 0.01f));
}

// With room to spare: the share is a sample's, and those that pass may lie on the far side of their
// lists.
double StopRule::overall_rank(size_t k, double share) {
    return double(k) * (5 - 4 * share) / share;
}

Depth StopRule::depth() const {
    return {taper ? size_t(std::min(effort / 3 + 4, float(nprobe))) : nprobe, nprobe, taper};
}

size_t StopRule::round_end(size_t begin) const {
    if (max_empty_lists > 0 || begin == 0) {
        return begin + 1;
    }
    return (begin == 1 && nprobe > 8) || filtered_efforts ? std::min(4 * begin, nprobe) : nprobe;
}

// The most that the centre of this rank may cost.
float StopRule::reach(const Ranking& ranking, size_t rank, const Progress& progress) const {
    const float allowed = filtered_efforts ? progress.effort : effort;
    const auto before = float(rank);
    if (!taper || allowed == 0 || before * kTaperShare < allowed) {
        return Ranking::kAnyCost;
    }
    if (allowed <= before) {
        return -Ranking::kAnyCost;
    }
    // A fraction of a list goes to the queries that have that list nearest.
    const float gap = std::min(
            std::sqrt(allowed / (kTaperShare * (before + 1))),
            (allowed - before) * (allowed - before));
    const float nearest = ranking[0].cost;
    return nearest + std::max(nearest - ranking.floor(), 0.0f) * gap / (1 - gap);
}

void StopRule::sample_filter(Corpus& corpus, size_t list_no, size_t k, Progress& progress) const {
    const CodeList& list = corpus.open(list_no);
    const size_t count = std::min(list.size(), std::max(kAskedPerList, k));
    for (size_t i = 0; i < count; i++) {
        progress.passed += corpus.admits(list.id(i * list.size() / count));
    }
    progress.asked += count;
    if (progress.passed >= std::max(k, kFewestPassed)) {
        const double share = double(progress.passed) / double(progress.asked);
        progress.effort = filtered_efforts->at(overall_rank(k, share));
    }
}

uint32_t StopRule::rows(
        Corpus& corpus,
        Ranking& ranking,
        size_t rank,
        const Results& results,
        Progress& progress) const {
    if (max_empty_lists > 0 && rank > 0) {
        progress.empty_lists = results.size() == progress.hits ? progress.empty_lists + 1 : 0;
        progress.hits = results.size();
    }
    progress.stopped = (max_lists > 0 && rank >= max_lists) ||
                       (max_codes > 0 && progress.codes >= max_codes) ||
                       (max_empty_lists > 0 && progress.empty_lists >= max_empty_lists) ||
                       !ranking.reaches(rank, reach(ranking, rank, progress));
    if (progress.stopped || ranking[rank].list_no == Probe::kNone) {
        return 0;
    }
    if (filtered_efforts && progress.effort == 0) {
        sample_filter(corpus, ranking[rank].list_no, results.k(), progress);
    }
    return max_codes > 0 ? spend_codes(corpus, ranking[rank].list_no, progress) : kWholeList;
}

uint32_t StopRule::spend_codes(Corpus& corpus, size_t list_no, Progress& progress) const {
    const CodeList &list = corpus.open(list_no), *guests = corpus.guests(list_no);
    const size_t size = list.size() + (guests ? guests->size() : 0);
    const size_t rows = whole_lists ? size : std::min(size, max_codes - progress.codes);
    auto id_at = [&](size_t row) {
        if (row < list.size()) {
            return list.id(row);
        }
        const Place home = Place::unpack(guests->id(row - list.size()));
        corpus.check_home(home);
        return corpus.peek(home.list_no)->id(home.offset);
    };
    progress.codes += rows;
    for (size_t row = 0; corpus.filtered && row < rows; row++) {
        progress.codes -= !corpus.admits(id_at(row));
    }
    return uint32_t(rows);
}

} // namespace faiss_tq
