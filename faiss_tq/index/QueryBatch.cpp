#include <faiss_tq/index/QueryBatch.h>

#include <cmath>
#include <limits>

#include <faiss/impl/FaissException.h>

namespace faiss_tq {

namespace {

thread_local std::unique_ptr<QueryBatch> idle_batch;

} // namespace

void QueryBatch::Recycle::operator()(QueryBatch* batch) const {
    // A huge k or a wide radius should not pin its memory to the thread.
    auto is_large = [](const Results& used) { return used.hits().size() > 1024; };
    if (std::any_of(batch->results.begin(), batch->results.end(), is_large)) {
        delete batch;
        return;
    }
    idle_batch.reset(batch);
}

QueryBatch::Handle QueryBatch::load(const Codec& codec, size_t n, const float* x) {
    Handle batch(idle_batch ? idle_batch.release() : new QueryBatch);
    const size_t padded_d = codec.layout.padded_d;
    batch->rotated.resize(n * padded_d);
    batch->accepted.resize(n);
    batch->results.resize(n);
    batch->rankings.resize(std::max(n, batch->rankings.size()));
    for (size_t i = 0; i < n; i++, x += codec.layout.d) {
        batch->accepted[i] = codec.accepts(x);
        prefetch(x + codec.layout.d, i + 1 < n ? codec.layout.d * sizeof(float) : 0);
        codec.rotate(batch->accepted[i] ? x : codec.origin(), &batch->rotated[i * padded_d]);
    }
    return batch;
}

size_t batch_queries(const Codec& codec, const QueryLoad& load) {
    constexpr size_t kBytes = size_t(24) << 20, kCoordinates = size_t(1) << 34;
    const size_t padded_d = codec.layout.padded_d;
    const size_t bytes = 16 * padded_d + 4096 + std::min(load.k, load.codes) * sizeof(Hit) +
                         load.probes * 8 * sizeof(Probe) + load.centroids * sizeof(float);
    const size_t quick = std::max(kCoordinates / (padded_d * (load.codes + 1)), kQueryGroup);
    return std::clamp<size_t>(std::min(kBytes / bytes, quick), 1, 4096);
}

// Sharing a list saves a part of its scan, but many queries push each other out of the cache. That
// costs more than a light search of postings could save.
size_t queries_together(const Codec& codec, const QueryLoad& load) {
    constexpr size_t kLightCoordinates = 4 << 20, kFew = 16, kVisitsToAList = 24;
    if (!load.postings) {
        return SIZE_MAX;
    }
    return load.codes * codec.layout.padded_d < kLightCoordinates
                   ? kFew
                   : std::max(kVisitsToAList * load.centroids / load.probes, 4 * kFew);
}

void write_knn(
        const ScanContext& context,
        const std::vector<Hit>& hits,
        size_t k,
        float* distances,
        faiss::idx_t* labels) {
    for (size_t i = 0; i < hits.size(); i++) {
        distances[i] = context.flip(hits[i].cost);
        labels[i] = hits[i].id;
    }
    std::fill(distances + hits.size(), distances + k, context.flip(Results::kNoLimit));
    std::fill(labels + hits.size(), labels + k, -1);
}

float range_limit(const ScanContext& context, float radius) {
    if (std::isnan(radius)) {
        throw faiss::FaissException("the radius is NaN");
    }
    return std::nextafter(context.flip(radius), -std::numeric_limits<float>::infinity());
}

ScanContext range_context(ScanContext context) {
    context.margin *= 2;
    context.settings.cascade_margin *= 2;
    return context;
}

void write_ranges(
        const ScanContext& context,
        const std::vector<std::vector<Hit>>& hits,
        faiss::RangeSearchResult& result) {
    for (size_t i = 0; i < hits.size(); i++) {
        result.lims[i] = hits[i].size();
    }
    result.do_allocation();
    size_t at = 0;
    for (const std::vector<Hit>& of_query : hits) {
        for (const Hit& hit : of_query) {
            result.distances[at] = context.flip(hit.cost);
            result.labels[at++] = hit.id;
        }
    }
}

} // namespace faiss_tq
