// The part of a search that both kinds of index share: batches of queries in, FAISS's arrays out.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include <faiss/Index.h>
#include <faiss/impl/AuxIndexStructures.h>

#include <faiss_tq/index/IndexLock.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/scan/Scan.h>

namespace faiss_tq {

/// The queries that one thread scans together, and its scratch memory.
class QueryBatch {
 public:
    /// Leaves the batch with its thread for the next call, so that a lone query allocates nothing.
    struct Recycle {
        void operator()(QueryBatch* batch) const;
    };
    using Handle = std::unique_ptr<QueryBatch, Recycle>;

    /// Rotates n queries. One that the codec does not accept becomes zero, and is not `accepted`.
    static Handle load(const Codec& codec, size_t n, const float* x);

    AlignedVector<float> rotated;
    std::vector<uint8_t> accepted;
    std::vector<Ranking> rankings;
    std::vector<Results> results;
    Scan scan;
};

/// What a search costs for each query.
struct QueryLoad {
    size_t k, probes, codes;
    size_t centroids = 0; ///< of which it keeps a bound each
    bool postings = false;
};

/// How many queries a thread takes at once: enough to share each list, and few enough to fit the
/// cache and to finish in a fraction of a second.
size_t batch_queries(const Codec& codec, const QueryLoad& load);

/// How many of those go through their lists together.
size_t queries_together(const Codec& codec, const QueryLoad& load);

/** Calls search(first, count) for batches of n queries, in parallel, under the read lock.
 *
 * The lock is let go and Ctrl-C is polled between waves of one batch a thread. `begin_wave` runs
 * under the lock and returns the QueryLoad. It runs even if n is 0.
 */
template <class BeginWave, class Search>
void search_in_waves(
        IndexLock& lock,
        const Codec& codec,
        size_t n,
        const BeginWave& begin_wave,
        const Search& search) {
    size_t done = 0;
    do {
        if (done > 0) {
            faiss::InterruptCallback::check();
        }
        const IndexLock::Reading reading(lock);
        const QueryLoad load = begin_wave();
        const size_t threads = thread_count(), most = threads * batch_queries(codec, load);
        // Waves of equal size leave no short one at the end.
        const size_t waves = std::max<size_t>((n - done + most - 1) / most, 1);
        const size_t wave = (n - done + waves - 1) / waves;
        const size_t slice =
                std::min((wave + threads - 1) / threads, queries_together(codec, load));
        parallel_slices(
                wave, slice, [&](size_t first, size_t count) { search(done + first, count); });
        done += wave;
    } while (done < n);
}

/// Writes k scores and labels, padded as FAISS pads them.
void write_knn(
        const ScanContext& context,
        const std::vector<Hit>& hits,
        size_t k,
        float* distances,
        faiss::idx_t* labels);

/// A range search keeps the hits that are strictly inside the radius.
float range_limit(const ScanContext& context, float radius);

/// A range search doubles the cascade's margin: most of its hits lie just inside the radius.
ScanContext range_context(ScanContext context);

void write_ranges(
        const ScanContext& context,
        const std::vector<std::vector<Hit>>& hits,
        faiss::RangeSearchResult& result);

} // namespace faiss_tq
