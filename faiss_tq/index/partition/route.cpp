// Which lists a vector belongs in, and which a query visits.
#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

// Routes through FAISS, whose quantizers are not safe from NaN. Returns the scores.
std::vector<float> ask_quantizer(
        const Partition& partition,
        size_t n,
        const float* x,
        size_t k,
        idx_t* lists,
        const faiss::SearchParameters* params) {
    const IndexIVFTQ& index = partition.index;
    const auto d = size_t(index.d);
    std::vector<float> clean(x, x + n * d), scores(n * k);
    for (float* row = clean.data(); row < clean.data() + clean.size(); row += d) {
        if (!index.codec->accepts(row)) {
            std::fill_n(row, d, 0.0f);
        }
    }
    index.quantizer->search(idx_t(n), clean.data(), idx_t(k), scores.data(), lists, params);
    partition.check_lists(n * k, lists, -1);
    return scores;
}

void rank_by_quantizer(
        const faiss::Index& quantizer,
        const float* x,
        Depth depth,
        const idx_t* lists,
        float* scores,
        Ranking& out) {
    float floor = 0;
    if (quantizer.metric_type == faiss::METRIC_INNER_PRODUCT) {
        std::transform(scores, scores + depth.most, scores, std::negate<float>());
        if (const auto d = size_t(quantizer.d); depth.may_stop && lists[0] >= 0) {
            std::vector<float> centroid(d);
            quantizer.reconstruct(lists[0], centroid.data());
            floor = -std::sqrt(dot(x, x, d)) * std::sqrt(dot(centroid.data(), centroid.data(), d));
        }
    }
    out.assign(depth.most, lists, scores, floor);
}

} // namespace

size_t Partition::lists_to_probe(size_t asked) const {
    const size_t nlist = index.nlist;
    const size_t base =
            index.adaptive && !tally_.chooses_nlist ? std::min(tally_.base_nlist, nlist) : nlist;
    return (std::min(asked, base) * nlist + base - 1) / base;
}

std::shared_ptr<const Centroids> Partition::centroids_of(size_t n, const idx_t* list_nos) const {
    return centroids_.confirm(index, codec, centroids_.get(index, codec), n, list_nos);
}

std::shared_ptr<const Centroids> Partition::all_centroids() const {
    return centroids_of(index.nlist, nullptr);
}

std::shared_ptr<const Centroids> Partition::nearest_lists(
        size_t n, const float* x, const float* rotated, idx_t* list_nos) const {
    std::shared_ptr<const Centroids> seen = centroids_.get(index, codec);
    while (seen->flat) {
        seen->router().nearest(n, rotated, 1, list_nos);
        auto confirmed = centroids_.confirm(index, codec, seen, n, list_nos);
        if (confirmed == seen) {
            return seen;
        }
        seen = std::move(confirmed);
    }
    ask_quantizer(*this, n, x, 1, list_nos, nullptr);
    return centroids_of(n, list_nos);
}

std::shared_ptr<const Centroids> Partition::rank_lists(
        size_t n,
        const float* x,
        const float* rotated,
        Depth depth,
        Ranking* rankings,
        const ScanSettings& settings,
        const faiss::SearchParameters* quantizer_params) const {
    const size_t k = depth.most;
    std::vector<idx_t> keys(n);
    std::shared_ptr<const Centroids> seen = centroids_.get(index, codec);
    while ((seen->flat || (depth.rough && seen->are_known())) && quantizer_params == nullptr) {
        seen->rank(n, rotated, depth, settings, rankings);
        for (size_t i = 0; i < n; i++) {
            keys[i] = rankings[i].reaches(0) ? idx_t(rankings[i][0].list_no) : -1;
        }
        // An adaptive index that holds vectors sets its own centroids, and looks at them only in
        // turn.
        const bool own = depth.rough && depth.may_stop && !states().empty() && index.ntotal > 0;
        auto confirmed = centroids_.confirm(index, codec, seen, own ? 0 : n, keys.data());
        if (confirmed == seen) {
            return seen;
        }
        seen = std::move(confirmed);
    }
    keys.resize(n * k);
    std::vector<float> scores = ask_quantizer(*this, n, x, k, keys.data(), quantizer_params);
    for (size_t i = 0; i < n; i++) {
        rank_by_quantizer(
                *index.quantizer, x + i * size_t(index.d), depth, &keys[i * k], &scores[i * k],
                rankings[i]);
    }
    return centroids_of(n * k, keys.data());
}

} // namespace faiss_tq
