// IndexIVFTQ: every form of search, on the cascade.
#include <faiss_tq/index/ivf/search.h>

#include <algorithm>
#include <chrono>
#include <cstring>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/QueryBatch.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/partition/ListsCorpus.h>
#include <faiss_tq/index/partition/selection.h>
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

// One call: for k results, or for all within a radius.
struct ListSearch {
    const IndexIVFTQ& index;
    const Partition& partition = Partition::of(index);
    const faiss::SearchParametersIVF* params;
    const double target = target_of(index, params);
    ScanContext context;
    const size_t k;
    const float limit;
    /// Lists for each query, chosen by the caller; or null.
    const idx_t* assigned = nullptr;
    faiss::IndexIVFStats* stats = nullptr;
    /// Whether a label is a hit's place, and not its id.
    bool store_pairs = false;
    /// Whether the user has made the call.
    bool noticed = true;

    // Settled for each wave, as writers may come between two.
    StopRule rule{0};
    /// What a filter passes, under a recall target.
    std::optional<Passing> passing;
    bool watches_filter = false;
    /// It waits until the lock is let go.
    std::optional<std::string> advice;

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
                                *batch, queries,
                                assigned ? assigned + first * rule.nprobe : nullptr);
                    }
                    for (size_t i = 0; i < count; i++) {
                        const std::vector<Hit>& hits = batch->results[i].sorted();
                        if (store_pairs) {
                            emit(first + i, labelled_by_place(hits), current.get());
                        } else {
                            emit(first + i, hits, current.get());
                        }
                    }
                });
        if (noticed) {
            partition.recent_queries.note(size_t(n), x);
        }
        if (watches_filter && !advice) {
            advice = partition.filter_loss.advice(target);
        }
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
        const bool ranges = k == Results::kAll;
        const size_t wanted = ranges ? Trials::kLevels.back() : k;
        const std::optional<Efforts> efforts =
                target > 0 && !assigned ? partition.calibration.efforts(
                                                  partition, target, k, noticed ? &advice : nullptr)
                                        : std::nullopt;
        passing.reset();
        // Codes that fall short in any case have had a warning of their own.
        watches_filter = efforts && params && params->sel && !ranges &&
                         k >= FilterLoss::kFewestResults && partition.filter_loss.is_watching() &&
                         efforts->at(double(k)).recall >= target - 0.01 &&
                         !(partition.exact_source && partition.exact_source->reranks());
        const size_t each = size_t(partition.spill()) * size_t(index.ntotal) / index.nlist + 1;
        const bool has_postings = partition.rows() != nullptr;
        if (!efforts) {
            rule = fixed_rule();
            add_budgets();
            return {k, rule.nprobe, rule.nprobe * each, assigned ? 0 : index.nlist, has_postings};
        }
        const Effort effort = efforts->at(double(wanted));
        rule = StopRule(index.nlist);
        rule.aim = ranges ? StopRule::Aim::for_radius(*efforts)
                          : StopRule::Aim::for_nearest(*efforts, k);
        add_budgets();
        if (!ranges) {
            // The user's margin counts by how it differs from the default.
            context.margin =
                    effort.margin * context.settings.cascade_margin / ScanSettings().cascade_margin;
        }
        const double all = double(index.nlist) * (double(each) + kListPrice);
        double work = std::min<double>(effort.work, all);
        if (params && params->sel && !ranges && rule.max_codes == 0 && rule.max_lists == 0 &&
            Passing::can_be_found_in(partition)) {
            passing.emplace(partition, *params->sel, [&](double share) {
                // Under a narrow filter many codes survive the first pass.
                constexpr double kLooseLimit = 3;
                return kLooseLimit * std::min<double>(efforts->at(double(k) / share).work, all);
            });
            rule.patience = passing->work();
            work = passing->are_few() ? passing->work() : std::min(8 * work, all);
        }
        return {k, size_t(work) / each + 1, size_t(work), index.nlist, has_postings};
    }

    bool visits_lists() const {
        return !passing || !passing->are_few();
    }

    std::vector<Hit> labelled_by_place(std::vector<Hit> hits) const {
        for (Hit& hit : hits) {
            hit.id = partition.place_of(hit.slot).packed();
        }
        return hits;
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
        const std::shared_ptr<const Centroids> current = rank(batch, x, keys);
        ListsCorpus corpus(partition, *current, params);
        if (keys == nullptr && visits_lists()) {
            corpus.announce(n, batch.rankings.data(), rule.depth().first);
        }
        const double routed = milliseconds();
        batch.scan.begin(context, corpus, n, batch.rotated.data(), batch.results.data());
        if (visits_lists()) {
            batch.scan.run(batch.rankings.data(), rule);
        }
        for (size_t i = 0; passing && i < n; i++) {
            if (batch.accepted[i] && (!visits_lists() || batch.scan.query(i).has_given_up())) {
                batch.scan.score_instead(i, passing->slots());
            }
        }
        const ScanStats work = batch.scan.finish();
        for (size_t i = 0; watches_filter && i < n; i++) {
            if (batch.results[i].has_limit()) {
                const float* query = x + i * size_t(index.d);
                partition.filter_loss.note(
                        FilterLoss::of(partition, *current, batch.scan, i, query, target));
            }
        }
        const double elapsed = milliseconds() - start;
        record(n, work, routed - start, elapsed);
        if (const ColdPages* cold = partition.cold_pages()) {
            cold->note_search(elapsed);
        }
        return current;
    }

    std::shared_ptr<const Centroids> rank(
            QueryBatch& batch, const float* x, const idx_t* keys) const {
        const size_t n = batch.results.size();
        Ranking* rankings = batch.rankings.data();
        std::shared_ptr<const Centroids> current;
        if (!visits_lists()) {
            const std::vector<Slot>& slots = passing->slots();
            const idx_t first = slots.empty() ? -1 : idx_t(partition.home_of(slots.front()));
            return partition.centroids_of(1, &first);
        }
        if (keys != nullptr) {
            partition.check_lists(n * rule.nprobe, keys, std::numeric_limits<idx_t>::min());
            current = partition.centroids_of(n * rule.nprobe, keys);
            for (size_t i = 0; i < n; i++) {
                rankings[i].assign(rule.nprobe, keys + i * rule.nprobe, nullptr);
            }
        } else {
            current = partition.rank_lists(
                    n, x, batch.rotated.data(), rule.depth(), rankings, context.settings,
                    params ? params->quantizer_params : nullptr);
        }
        for (size_t i = 0; i < n; i++) {
            if (!batch.accepted[i]) {
                rankings[i].assign(0, nullptr, nullptr);
            }
        }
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
    void knn(idx_t n, const float* x, float* distances, idx_t* labels, const Each& each) {
        run(n, x, [&](size_t i, const std::vector<Hit>& hits, const Centroids* current) {
            write_knn(context, hits, k, distances + i * k, labels + i * k);
            for (size_t rank = 0; rank < k; rank++) {
                each(i * k + rank, rank < hits.size() ? &hits[rank] : nullptr, current);
            }
        });
    }

    void knn(idx_t n, const float* x, float* distances, idx_t* labels) {
        if (index.parallel_mode & index.PARALLEL_MODE_NO_HEAP_INIT) {
            continue_heaps(n, x, distances, labels);
        } else {
            knn(n, x, distances, labels, [](size_t, const Hit*, const Centroids*) {});
        }
    }

    // The caller's arrays hold FAISS heaps, with the worst first. Worst-first order is a heap too.
    void continue_heaps(idx_t n, const float* x, float* distances, idx_t* labels) {
        run(n, x, [&](size_t i, const std::vector<Hit>& hits, const Centroids*) {
            std::vector<float> scores(k);
            std::vector<idx_t> found(k);
            write_knn(context, hits, k, scores.data(), found.data());
            std::vector<Hit> both;
            for (size_t j = 0; j < k; j++) {
                both.push_back({context.flip(scores[j]), 0, found[j]});
                if (const float old = context.flip(distances[i * k + j]); old == old) {
                    both.push_back({old, 0, labels[i * k + j]});
                }
            }
            std::sort(both.begin(), both.end());
            both.resize(k);
            std::reverse(both.begin(), both.end());
            write_knn(context, both, k, distances + i * k, labels + i * k);
        });
    }

    std::vector<std::vector<Hit>> hits_of(idx_t n, const float* x) {
        std::vector<std::vector<Hit>> found(checked_count(n));
        run(n, x,
            [&](size_t i, const std::vector<Hit>& hits, const Centroids*) { found[i] = hits; });
        return found;
    }

    void range(idx_t n, const float* x, faiss::RangeSearchResult& result) {
        write_ranges(context, hits_of(n, x), result);
    }
};

} // namespace

std::vector<std::vector<Hit>> search_unnoticed(
        const IndexIVFTQ& index, size_t n, const float* x, size_t k) {
    faiss::IndexIVFStats unused;
    ListSearch search(index, nullptr, idx_t(k));
    search.stats = &unused;
    search.noticed = false;
    return search.hits_of(idx_t(n), x);
}

void IndexIVFTQ::search(
        idx_t n,
        const float* x,
        idx_t k,
        float* distances,
        idx_t* labels,
        const faiss::SearchParameters* params) const {
    ListSearch(*this, params, k).knn(n, x, distances, labels);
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
    search.store_pairs = store_pairs;
    search.knn(n, x, distances, labels);
}

void IndexIVFTQ::range_search(
        idx_t n,
        const float* x,
        float radius,
        faiss::RangeSearchResult* result,
        const faiss::SearchParameters* params) const {
    ListSearch(*this, params, radius).range(n, x, *result);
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
    search.store_pairs = store_pairs;
    search.range(n, x, *result);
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
            .knn(n, x, distances, labels,
                 [&](size_t slot, const Hit* hit, const Centroids* current) {
                     float* vector = recons + slot * size_t(d);
                     if (hit != nullptr) {
                         partition_->reconstruct(*current, hit->slot, vector);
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
            .knn(n, x, distances, labels, [&](size_t slot, const Hit* hit, const Centroids*) {
                uint8_t* code = codes + slot * (prefix + code_size);
                if (hit == nullptr) {
                    std::memset(code, -1, prefix + code_size);
                    return;
                }
                const Place place = partition_->place_of(hit->slot);
                for (size_t byte = 0; byte < prefix; byte++) {
                    code[byte] = uint8_t(place.list_no >> 8 * byte);
                }
                faiss::InvertedLists::ScopedCodes stored(invlists, place.list_no, place.offset);
                std::memcpy(code + prefix, stored.get(), code_size);
            });
}

} // namespace faiss_tq
