#include <faiss_tq/scan/StopRule.h>

#include <algorithm>
#include <cmath>

namespace faiss_tq {

namespace {

constexpr size_t kTaperShare = 16;

} // namespace

Depth StopRule::depth() const {
    return {taper ? std::min(nprobe / 3 + 4, nprobe) : nprobe, nprobe, taper};
}

size_t StopRule::round_end(size_t begin) const {
    if (max_empty_lists > 0 || begin == 0) {
        return begin + 1;
    }
    return begin == 1 && nprobe > 8 ? 4 : nprobe;
}

// The most that the centre of this rank may cost.
float StopRule::reach(const Ranking& ranking, size_t rank) const {
    if (!taper || rank * kTaperShare < nprobe) {
        return Ranking::kAnyCost;
    }
    const float share = std::sqrt(float(nprobe) / float(kTaperShare * (rank + 1)));
    const float nearest = ranking[0].cost;
    return nearest + std::max(nearest - ranking.floor(), 0.0f) * share / (1 - share);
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
                       !ranking.reaches(rank, reach(ranking, rank));
    if (progress.stopped || ranking[rank].list_no == Probe::kNone) {
        return 0;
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
