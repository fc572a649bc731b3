#include <faiss_tq/index/recall/TrialSearch.h>

#include <algorithm>
#include <cmath>

#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

constexpr size_t kMostTwins = 1024;
// The search goes on while the second half of its lists brings this share of the neighbours.
constexpr double kLateShare = 0.006;

ScanContext trial_context(const Partition& partition) {
    ScanSettings settings;
    settings.estimator = partition.index.estimator;
    ScanContext context = {partition.codec, active_kernel(), settings};
    // The neighbours past k are a margin of their own.
    context.margin *= 0.75f;
    return context;
}

Depth aimed_depth(size_t nlist) {
    StopRule rule(nlist);
    rule.aim.emplace();
    return rule.depth();
}

} // namespace

size_t TrialSearch::width(size_t nlist) {
    return std::min(nlist, std::max<size_t>(256, nlist / 8));
}

std::vector<Slot> TrialSearch::draw(const Partition& partition, uint64_t serial, size_t n) {
    std::vector<size_t> starts = {0};
    for (size_t list_no = 0; list_no < partition.index.nlist; list_no++) {
        starts.push_back(starts.back() + partition.list_size(list_no));
    }
    std::vector<Slot> slots;
    while (slots.size() < n) {
        const double share = std::ldexp(double(serial++ * 0x9e3779b97f4a7c15 >> 11), -53);
        const auto position = size_t(share * double(starts.back()));
        const auto after = std::upper_bound(starts.begin(), starts.end(), position);
        const auto list_no = size_t(after - starts.begin() - 1);
        slots.push_back(partition.slot_at(Place::at(list_no, position - after[-1])));
    }
    return slots;
}

std::vector<float> TrialSearch::vectors_at(
        const Partition& partition, const std::vector<Slot>& slots) {
    const size_t d = partition.codec.layout.d;
    std::vector<float> x(slots.size() * d);
    for (size_t i = 0; i < slots.size(); i++) {
        const faiss::idx_t list_no = partition.home_of(slots[i]);
        partition.reconstruct(*partition.centroids_of(1, &list_no), slots[i], &x[i * d]);
    }
    return x;
}

TrialSearch::TrialSearch(
        const Partition& searched,
        const float* x,
        const std::vector<Slot>& selves,
        const std::vector<size_t>& wanted,
        bool widens)
    : partition(searched),
      context(trial_context(partition)),
      batch(QueryBatch::load(partition.codec, selves.size(), x)),
      centroids(partition.rank_lists(
              selves.size(),
              x,
              batch->rotated.data(),
              aimed_depth(partition.index.nlist),
              batch->rankings.data())),
      corpus(partition, *centroids, nullptr),
      lists(width(partition.index.nlist)),
      found(selves.size()),
      twins_(selves.size()) {
    search(selves, wanted);
    while (widens && lists < partition.index.nlist && last_lists_matter()) {
        lists = std::min(3 * lists, partition.index.nlist);
        search(selves, wanted);
    }
}

// A query's twins take up its results, and it then needs a search for more.
void TrialSearch::search(const std::vector<Slot>& selves, const std::vector<size_t>& wanted) {
    auto scan = [&](size_t first, size_t count) {
        batch->scan.begin(context, corpus, count, rotated(first), &batch->results[first]);
        batch->scan.run(&batch->rankings[first], StopRule(lists));
    };
    for (size_t i = 0; i < selves.size(); i++) {
        batch->results[i].reset(wanted[i]);
    }
    scan(0, selves.size());
    for (size_t i = 0; i < selves.size(); i++) {
        Results& results = batch->results[i];
        keep_without_twins(i, selves[i]);
        while (4 * found[i].size() < 3 * wanted[i] && results.has_limit() &&
               results.k() < kMostTwins) {
            results.reset(4 * results.k());
            scan(i, 1);
            keep_without_twins(i, selves[i]);
        }
        found[i].resize(std::min(found[i].size(), wanted[i]));
    }
}

// A real query has no copies of itself in the index, and those would make any effort seem enough.
void TrialSearch::keep_without_twins(size_t query_no, Slot self) {
    const std::vector<Hit>& hits = batch->results[query_no].sorted();
    const auto own = std::find_if(
            hits.begin(), hits.end(), [&](const Hit& hit) { return hit.slot == self; });
    float error = 0;
    if (own != hits.end()) {
        // Codes against two anchors differ by their errors. Few bits err by too much to tell.
        alignas(kCacheLine) float scratch[kMaxDimension];
        const Codec& codec = partition.codec;
        const Anchor anchor = partition.anchor(*centroids, partition.home_of(self));
        error = 3 * std::min(codec.distortion(), 0.003f) *
                codec.residual_size(
                        rotated(query_no), anchor.floats(codec.layout.padded_d, scratch));
    }
    found[query_no].clear();
    twins_[query_no].clear();
    for (const Hit& hit : hits) {
        if (own != hits.end() && std::abs(hit.cost - own->cost) <= error) {
            twins_[query_no].push_back(hit.slot);
        } else {
            found[query_no].push_back(hit);
        }
    }
    std::sort(twins_[query_no].begin(), twins_[query_no].end());
}

std::vector<uint32_t> TrialSearch::ranks(size_t query_no) const {
    std::vector<uint32_t> by_list(partition.index.nlist, kNone);
    Ranking& ranking = batch->rankings[query_no];
    for (uint32_t rank = 0; rank < lists && ranking.reaches(rank); rank++) {
        if (ranking[rank].list_no != kNone) {
            by_list[ranking[rank].list_no] = rank;
        }
    }
    return by_list;
}

std::vector<uint32_t> TrialSearch::lists_of(Slot slot) const {
    std::vector<uint32_t> all = {partition.home_of(slot)};
    const RowStore* rows = partition.rows();
    for (size_t i = 1; rows && i < rows->width() && rows->list_of(slot, i) != kNone; i++) {
        all.push_back(rows->list_of(slot, i));
    }
    return all;
}

bool TrialSearch::last_lists_matter() const {
    double late = 0;
    for (size_t i = 0; i < found.size(); i++) {
        const std::vector<uint32_t> rank_of = ranks(i);
        auto is_early = [&](uint32_t list_no) { return rank_of[list_no] < lists / 2; };
        const size_t counted = 2 * found[i].size() / 3;
        for (size_t j = 0; j < counted; j++) {
            const std::vector<uint32_t> ways = lists_of(found[i][j].slot);
            late += std::none_of(ways.begin(), ways.end(), is_early) / double(counted);
        }
        late += !batch->results[i].has_limit();
    }
    return late > kLateShare * double(found.size());
}

} // namespace faiss_tq
