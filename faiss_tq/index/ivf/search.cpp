// IndexIVFTQ: every form of search, on the cascade.
#include <chrono>
#include <cstring>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/QueryBatch.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/ivf/ListsCorpus.h>
#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

using faiss::FaissException;
using faiss::idx_t;

namespace {

double milliseconds() {
    const auto now = std::chrono::steady_clock::now().time_since_epoch();
    return std::chrono::duration<double, std::milli>(now).count();
}

const faiss::SearchParametersIVF* ivf_parameters(const faiss::SearchParameters* params) {
    const auto* ivf = dynamic_cast<const faiss::SearchParametersIVF*>(params);
    if (params != nullptr && ivf == nullptr) {
        throw FaissException(
                "the search parameters have an incorrect type; an IndexIVFTQ takes "
                "SearchParametersIVF or SearchParametersIVFTQ");
    }
    return ivf;
}

// One call: for k results, or for all within a radius.
struct ListSearch {
    const IndexIVFTQ& index;
    const Partition& partition = Partition::of(index);
    const faiss::SearchParametersIVF* params;
    const ScanContext context;
    const size_t k;
    const float limit;
    /// Lists for each query, chosen by the caller; or null.
    const idx_t* assigned = nullptr;
    faiss::IndexIVFStats* stats = nullptr;

    size_t nprobe = 0;

    ListSearch(const IndexIVFTQ& of, const faiss::SearchParameters* given, idx_t count)
        : index(of),
          params(ivf_parameters(given)),
          context(scan_context(*of.codec, of, given)),
          k(checked_k(count)),
          limit(Results::kNoLimit) {}

    ListSearch(const IndexIVFTQ& of, const faiss::SearchParameters* given, float radius)
        : index(of),
          params(ivf_parameters(given)),
          context(range_context(scan_context(*of.codec, of, given))),
          k(Results::kAll),
          limit(range_limit(context, radius)) {}

    /// Calls emit(i, hits, centroids) for each query, under the read lock and from any thread. The
    /// centroids are null if there are no hits.
    template <class Emit>
    void run(idx_t n, const float* x, const Emit& emit) {
        search_in_waves(
                partition.lock, context.codec, checked_count(n), [&] { return begin_wave(); },
                [&](size_t first, size_t count) {
                    const float* queries = x + first * size_t(index.d);
                    const auto batch = QueryBatch::load(context.codec, count, queries);
                    for (Results& results : batch->results) {
                        results.reset(k, limit);
                    }
                    std::shared_ptr<const Centroids> current;
                    if (partition.has_centroids()) {
                        current = search_batch(
                                *batch, queries, assigned ? assigned + first * nprobe : nullptr);
                    }
                    for (size_t i = 0; i < count; i++) {
                        emit(first + i, batch->results[i].sorted(), current.get());
                    }
                });
    }

    QueryLoad begin_wave() {
        partition.check_usable();
        if (const int mode = index.parallel_mode & ~index.PARALLEL_MODE_NO_HEAP_INIT;
            mode < 0 || mode > 3) {
            throw FaissException("parallel_mode " + std::to_string(mode) + " is not supported");
        }
        const size_t asked = params ? params->nprobe : index.nprobe;
        if (asked == 0) {
            throw FaissException("nprobe is 0; it must be at least 1");
        }
        // FAISS's own callers disagree on whether the rows then have nprobe or nlist entries.
        if (assigned && asked > index.nlist) {
            throw FaissException(
                    "nprobe is " + std::to_string(asked) + ", above nlist " +
                    std::to_string(index.nlist) +
                    "; preassigned lists need nprobe to be at most nlist");
        }
        const size_t wanted = assigned ? asked : partition.lists_to_probe(asked);
        if (assigned && nprobe != 0 && wanted != nprobe) {
            throw FaissException("nprobe changed during a search of preassigned lists");
        }
        nprobe = wanted;
        return {k, nprobe,
                nprobe * (size_t(partition.spill()) * size_t(index.ntotal) / index.nlist + 1)};
    }

    std::shared_ptr<const Centroids> search_batch(
            QueryBatch& batch, const float* x, const idx_t* keys) const {
        const size_t n = batch.results.size();
        const double start = milliseconds();
        const StopRule rule = stop_rule();
        std::shared_ptr<const Centroids> current;
        if (keys != nullptr) {
            partition.check_lists(n * nprobe, keys, std::numeric_limits<idx_t>::min());
            current = partition.centroids_of(n * nprobe, keys);
            for (size_t i = 0; i < n; i++) {
                batch.rankings[i].assign(nprobe, keys + i * nprobe, nullptr);
            }
        } else {
            current = partition.rank_lists(
                    n, x, batch.rotated.data(), rule.depth(), batch.rankings.data(),
                    context.settings, params ? params->quantizer_params : nullptr);
        }
        for (size_t i = 0; i < n; i++) {
            if (!batch.accepted[i]) {
                batch.rankings[i].assign(0, nullptr, nullptr);
            }
        }
        ListsCorpus corpus(partition, *current, params);
        if (keys == nullptr) {
            corpus.announce(n, batch.rankings.data(), rule.depth().first);
        }
        const double routed = milliseconds();

        const ScanStats work = batch.scan.run(
                context, corpus, n, batch.rotated.data(), batch.rankings.data(), rule,
                batch.results.data());
        record(n, work, routed - start, milliseconds() - start);
        return current;
    }

    StopRule stop_rule() const {
        StopRule rule(nprobe);
        if (k == Results::kAll) {
            rule.max_empty_lists = params ? params->max_empty_result_buckets : 0;
            return rule;
        }
        const bool fill = params && params->ensure_topk_full;
        auto budget = [&](size_t most) { return fill && most > 0 ? std::max(most, k) : most; };
        rule.max_lists = budget(params ? params->max_lists_num : 0);
        rule.max_codes = budget(params ? params->max_codes : index.max_codes);
        rule.whole_lists = fill;
        rule.taper = context.settings.taper && assigned == nullptr;
        return rule;
    }

    void record(size_t queries, const ScanStats& work, double routing, double elapsed) const {
        static ForkSafeMutex mutex;
        const std::lock_guard<std::mutex> guard(mutex);
        faiss::IndexIVFStats& sum = stats ? *stats : faiss::indexIVF_stats;
        sum.nq += queries;
        sum.nlist += work.lists;
        sum.ndis += work.codes;
        sum.nheap_updates += work.updates;
        if (assigned == nullptr) {
            sum.quantization_time += routing;
            sum.search_time += elapsed;
        }
    }

    /// Searches for the k nearest, and calls each(i * k + rank, hit, centroids) for every slot of
    /// the output, with a null hit for one that stays empty.
    template <class Each>
    void knn(
            idx_t n,
            const float* x,
            float* distances,
            idx_t* labels,
            bool store_pairs,
            const Each& each) {
        run(n, x, [&](size_t i, const std::vector<Hit>& hits, const Centroids* current) {
            write_knn(context, hits, k, store_pairs, distances + i * k, labels + i * k);
            for (size_t rank = 0; rank < k; rank++) {
                each(i * k + rank, rank < hits.size() ? &hits[rank] : nullptr, current);
            }
        });
    }

    void knn(idx_t n, const float* x, float* distances, idx_t* labels, bool store_pairs) {
        if (index.parallel_mode & index.PARALLEL_MODE_NO_HEAP_INIT) {
            continue_heaps(n, x, distances, labels, store_pairs);
        } else {
            knn(n, x, distances, labels, store_pairs, [](size_t, const Hit*, const Centroids*) {});
        }
    }

    // The caller's arrays hold FAISS heaps, with the worst first. Worst-first order is a heap too.
    void continue_heaps(
            idx_t n, const float* x, float* distances, idx_t* labels, bool store_pairs) {
        run(n, x, [&](size_t i, const std::vector<Hit>& hits, const Centroids*) {
            std::vector<float> scores(k);
            std::vector<idx_t> found(k);
            write_knn(context, hits, k, store_pairs, scores.data(), found.data());
            std::vector<Hit> both;
            for (size_t j = 0; j < k; j++) {
                both.push_back({context.flip(scores[j]), 0, 0, found[j]});
                if (const float old = context.flip(distances[i * k + j]); old == old) {
                    both.push_back({old, 0, 0, labels[i * k + j]});
                }
            }
            std::sort(both.begin(), both.end());
            both.resize(k);
            std::reverse(both.begin(), both.end());
            write_knn(context, both, k, false, distances + i * k, labels + i * k);
        });
    }

    void range(idx_t n, const float* x, bool store_pairs, faiss::RangeSearchResult& result) {
        std::vector<std::vector<Hit>> found(checked_count(n));
        run(n, x,
            [&](size_t i, const std::vector<Hit>& hits, const Centroids*) { found[i] = hits; });
        write_ranges(context, found, store_pairs, result);
    }
};

} // namespace

void IndexIVFTQ::search(
        idx_t n,
        const float* x,
        idx_t k,
        float* distances,
        idx_t* labels,
        const faiss::SearchParameters* params) const {
    ListSearch(*this, params, k).knn(n, x, distances, labels, false);
}

void IndexIVFTQ::search_preassigned(
        idx_t n,
        const float* x,
        idx_t k,
        const idx_t* assign,
        const float* /*centroid_dis*/,
        float* distances,
        idx_t* labels,
        bool store_pairs,
        const faiss::SearchParametersIVF* params,
        faiss::IndexIVFStats* stats) const {
    ListSearch search(*this, params, k);
    search.assigned = assign;
    search.stats = stats;
    search.knn(n, x, distances, labels, store_pairs);
}

void IndexIVFTQ::range_search(
        idx_t n,
        const float* x,
        float radius,
        faiss::RangeSearchResult* result,
        const faiss::SearchParameters* params) const {
    ListSearch(*this, params, radius).range(n, x, false, *result);
}

void IndexIVFTQ::range_search_preassigned(
        idx_t n,
        const float* x,
        float radius,
        const idx_t* assign,
        const float* /*centroid_dis*/,
        faiss::RangeSearchResult* result,
        bool store_pairs,
        const faiss::SearchParametersIVF* params,
        faiss::IndexIVFStats* stats) const {
    ListSearch search(*this, params, radius);
    search.assigned = assign;
    search.stats = stats;
    search.range(n, x, store_pairs, *result);
}

void IndexIVFTQ::search_and_reconstruct(
        idx_t n,
        const float* x,
        idx_t k,
        float* distances,
        idx_t* labels,
        float* recons,
        const faiss::SearchParameters* params) const {
    ListSearch(*this, params, k)
            .knn(n, x, distances, labels, false,
                 [&](size_t slot, const Hit* hit, const Centroids* current) {
                     float* vector = recons + slot * size_t(d);
                     if (hit != nullptr) {
                         partition_->reconstruct(*current, {hit->list_no, hit->offset}, vector);
                     } else {
                         std::memset(vector, -1, size_t(d) * sizeof(float));
                     }
                 });
}

void IndexIVFTQ::search_and_return_codes(
        idx_t n,
        const float* x,
        idx_t k,
        float* distances,
        idx_t* labels,
        uint8_t* codes,
        bool include_listno,
        const faiss::SearchParameters* params) const {
    partition_->check_frozen("search_and_return_codes");
    const size_t prefix = include_listno ? coarse_code_size() : 0;
    ListSearch(*this, params, k)
            .knn(n, x, distances, labels, false,
                 [&](size_t slot, const Hit* hit, const Centroids*) {
                     uint8_t* code = codes + slot * (prefix + code_size);
                     if (hit == nullptr) {
                         std::memset(code, -1, prefix + code_size);
                         return;
                     }
                     for (size_t byte = 0; byte < prefix; byte++) {
                         code[byte] = uint8_t(hit->list_no >> 8 * byte);
                     }
                     faiss::InvertedLists::ScopedCodes stored(invlists, hit->list_no, hit->offset);
                     std::memcpy(code + prefix, stored.get(), code_size);
                 });
}

} // namespace faiss_tq
