// Partition: choosing the lists of a vector.
#include <algorithm>
#include <functional>
#include <utility>

#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/scan/taper.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

// Drops the lists that taper.h leaves out, given a quantizer's scores for one query.
void taper_lists(
        const faiss::Index& quantizer, const float* x, size_t k, float* scores, idx_t* lists) {
    const auto found = size_t(std::find(lists, lists + k, -1) - lists);
    if (found == 0) {
        return;
    }
    float nearest = std::max(scores[0], 0.0f);
    if (quantizer.metric_type == faiss::METRIC_INNER_PRODUCT) {
        std::vector<float> centroid(size_t(quantizer.d));
        quantizer.reconstruct(lists[0], centroid.data());
        nearest = angular_gap(x, centroid.data(), centroid.size());
        std::transform(scores, scores + found, scores, std::negate<float>());
    }
    std::fill(lists + tapered_count(scores, found, k, nearest, 0), lists + k, -1);
}

// Routes through FAISS, whose quantizers are not safe from NaN.
void ask_quantizer(
        const Partition& partition,
        size_t n,
        const float* x,
        size_t k,
        idx_t* lists,
        bool taper,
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
    for (size_t i = 0; taper && i < n; i++) {
        taper_lists(*index.quantizer, &clean[i * d], k, &scores[i * k], lists + i * k);
    }
}

} // namespace

size_t Partition::lists_to_probe(size_t asked) const {
    const size_t nlist = index.nlist;
    const size_t base = index.adaptive ? std::min(tally_.base_nlist, nlist) : nlist;
    return (std::min(asked, base) * nlist + base - 1) / base;
}

std::shared_ptr<const Centroids> Partition::centroids_of(size_t n, const idx_t* list_nos) const {
    return centroids_.confirm(index, codec, centroids_.get(index, codec), n, list_nos);
}

std::shared_ptr<const Centroids> Partition::all_centroids() const {
    return centroids_of(index.nlist, nullptr);
}

std::shared_ptr<const Centroids> Partition::route(
        size_t n,
        const float* x,
        const float* rotated,
        size_t k,
        idx_t* list_nos,
        Routing how,
        const faiss::SearchParameters* quantizer_params) const {
    std::shared_ptr<const Centroids> seen = centroids_.get(index, codec);
    while (seen->router && quantizer_params == nullptr) {
        seen->router->nearest(n, rotated, k, list_nos, how);
        auto confirmed = centroids_.confirm(index, codec, seen, n, list_nos, k);
        if (confirmed == seen) {
            return seen;
        }
        seen = std::move(confirmed);
    }
    ask_quantizer(*this, n, x, k, list_nos, how.taper, quantizer_params);
    return centroids_of(n * k, list_nos);
}

} // namespace faiss_tq
