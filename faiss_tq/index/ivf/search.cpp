// IndexIVFTQ: every form of search, on the cascade.
#include <chrono>
#include <cstring>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/QueryBatch.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/ivf/ListsCorpus.h>
#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/index/recall/filter.h>
#include <faiss_tq/index/warning.h>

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

// A low target leaves room for the first pass to drop a few more neighbours.
ScanContext aimed_context(ScanContext context, double target) {
    if (target > 0) {
        context.settings.cascade_margin *= float(std::clamp(1.05 - 5 * (1 - target), 0.8, 1.0));
    }
    return context;
}

// One call: for k results, or for all within a radius.
struct ListSearch {
    const IndexIVFTQ& index;
    const Partition& partition = Partition::of(index);
    const faiss::SearchParametersIVF* params;
    const double target = target_of(index, params);
    const ScanContext context;
    const size_t k;
    const float limit;
    /// Lists for each query, chosen by the caller; or null.
    const idx_t* assigned = nullptr;
    faiss::IndexIVFStats* stats = nullptr;

    // Settled for each wave, as writers may come between two.
    StopRule rule{0};
    bool aims = false; ///< at the target, by `rule`
    /// The entries to score in place of any list, under a narrow filter.
    std::optional<std::vector<Place>> chosen;
    /// It waits until the lock is let go.
    std::optional<std::string> advice;

    ListSearch(const IndexIVFTQ& of, const faiss::SearchParameters* given, idx_t count)
        : index(of),
          params(ivf_parameters(given)),
          context(aimed_context(scan_context(*of.codec, of, given), target)),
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
                                *batch, queries,
                                assigned ? assigned + first * rule.nprobe : nullptr);
                    }
                    for (size_t i = 0; i < count; i++) {
                        emit(first + i, batch->results[i].sorted(), current.get());
                    }
                });
        if (advice) {
            warn(*advice);
        }
    }

    QueryLoad begin_wave() {
        partition.check_usable();
        if (const int mode = index.parallel_mode & ~index.PARALLEL_MODE_NO_HEAP_INIT;
            mode < 0 || mode > 3) {
            throw FaissException("parallel_mode " + std::to_string(mode) + " is not supported");
        }
        const auto curve =
                target > 0 && !assigned ? partition.calibration.curve(partition) : nullptr;
        aims = curve != nullptr;
        if (aims && k != Results::kAll && !advice) {
            advice = partition.calibration.shortfall(partition, target, k);
        }
        chosen.reset();
        rule = aims ? aimed_rule(curve->efforts(target)) : fixed_rule();
        add_budgets();
        if (rule.filtered_efforts && rule.max_codes == 0 && rule.max_lists == 0) {
            chosen = places_to_score(partition, *params->sel, *rule.filtered_efforts, k);
        }
        const size_t each = size_t(partition.spill()) * size_t(index.ntotal) / index.nlist + 1;
        return {k, rule.nprobe, rule.nprobe * each};
    }

    // A range search has no k, and goes as far as for the largest that is measured.
    StopRule aimed_rule(const Efforts& efforts) const {
        const bool ranges = k == Results::kAll;
        StopRule aimed = StopRule::tapered(
                efforts.at(double(ranges ? Trials::kLevels.back() : k)), index.nlist);
        if (params && params->sel && !ranges) {
            aimed.nprobe = index.nlist;
            aimed.filtered_efforts = efforts;
        }
        return aimed;
    }

    StopRule fixed_rule() const {
        // With a target, only an index without entries gets here.
        const size_t asked = target > 0 && !assigned ? 1 : params ? params->nprobe : index.nprobe;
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
        StopRule fixed(assigned ? asked : partition.lists_to_probe(asked));
        if (assigned && rule.nprobe != 0 && fixed.nprobe != rule.nprobe) {
            throw FaissException("nprobe changed during a search of preassigned lists");
        }
        fixed.taper = context.settings.taper && !assigned && k != Results::kAll;
        return fixed;
    }

    void add_budgets() {
        if (k == Results::kAll) {
            rule.max_empty_lists = params ? params->max_empty_result_buckets : 0;
            return;
        }
        const bool fill = params && params->ensure_topk_full;
        auto budget = [&](size_t most) { return fill && most > 0 ? std::max(most, k) : most; };
        rule.max_lists = budget(params ? params->max_lists_num : 0);
        rule.max_codes = budget(params ? params->max_codes : index.max_codes);
        rule.whole_lists = fill;
    }

    std::shared_ptr<const Centroids> search_batch(
            QueryBatch& batch, const float* x, const idx_t* keys) const {
        const size_t n = batch.results.size();
        const double start = milliseconds();
        double routing = 0;
        ScanStats work;
        std::shared_ptr<const Centroids> current;
        if (chosen) {
            current = score_chosen(batch, work);
        } else {
            current = probe(batch, 0, n, x, keys, rule, work, routing);
        }
        // Short lists may hold fewer than k, and a target promises a full row.
        const bool fills = aims && !rule.filtered_efforts && k != Results::kAll &&
                           rule.max_codes == 0 && rule.max_lists == 0;
        for (size_t i = 0; fills && i < n; i++) {
            for (StopRule wider = rule; batch.accepted[i] && batch.results[i].size() < k &&
                                        wider.effort < 16 * float(index.nlist);) {
                wider = StopRule::tapered(4 * wider.effort, index.nlist);
                batch.results[i].reset(k);
                current = probe(batch, i, 1, x, nullptr, wider, work, routing);
            }
        }
        record(n, work, routing, milliseconds() - start);
        return current;
    }

    std::shared_ptr<const Centroids> score_chosen(QueryBatch& batch, ScanStats& work) const {
        const idx_t first = chosen->empty() ? -1 : idx_t(chosen->front().list_no);
        const auto current = partition.centroids_of(1, &first);
        const size_t n = batch.results.size();
        work += batch.chosen_scan.run(
                context, ListsCorpus(partition, *current, nullptr), *chosen, n,
                batch.rotated.data(), batch.results.data());
        for (size_t i = 0; i < n; i++) {
            if (!batch.accepted[i]) {
                batch.results[i].reset(k);
            }
        }
        return current;
    }

    // Takes n of a batch's queries, from `first` on, through their lists.
    std::shared_ptr<const Centroids> probe(
            QueryBatch& batch,
            size_t first,
            size_t n,
            const float* x,
            const idx_t* keys,
            const StopRule& by,
            ScanStats& work,
            double& routing) const {
        const double start = milliseconds();
        const float* rotated = &batch.rotated[first * context.codec.layout.padded_d];
        Ranking* rankings = &batch.rankings[first];
        std::shared_ptr<const Centroids> current;
        if (keys != nullptr) {
            partition.check_lists(n * by.nprobe, keys, std::numeric_limits<idx_t>::min());
            current = partition.centroids_of(n * by.nprobe, keys);
            for (size_t i = 0; i < n; i++) {
                rankings[i].assign(by.nprobe, keys + i * by.nprobe, nullptr);
            }
        } else {
            Depth depth = by.depth();
            depth.exact = aims;
            current = partition.rank_lists(
                    n, x + first * size_t(index.d), rotated, depth, rankings, context.settings,
                    params ? params->quantizer_params : nullptr);
        }
        for (size_t i = 0; i < n; i++) {
            if (!batch.accepted[first + i]) {
                rankings[i].assign(0, nullptr, nullptr);
            }
        }
        ListsCorpus corpus(partition, *current, params);
        if (keys == nullptr) {
            corpus.announce(n, rankings, by.depth().first);
        }
        routing += milliseconds() - start;
        work += batch.scan.run(context, corpus, n, rotated, rankings, by, &batch.results[first]);
        return current;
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
