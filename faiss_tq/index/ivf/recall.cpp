// IndexIVFTQ: measuring its own recall.
#include <algorithm>
#include <numeric>
#include <string>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/ivf/search.h>
#include <faiss_tq/index/recall/TrialSearch.h>
#include <faiss_tq/index/recall/sampling.h>

namespace faiss_tq {

using faiss::FaissException;
using faiss::idx_t;

namespace {

void check_enough(const std::string& function, size_t n, const char* which) {
    if (n < Calibration::kFewestQueries) {
        throw FaissException(
                function + " needs at least " + std::to_string(Calibration::kFewestQueries) +
                " queries, and some hundreds are better; " + which + " " + std::to_string(n));
    }
}

// The sum of some queries' recalls. The caller holds the lock.
double recall_of(const Partition& partition, size_t n, const float* x, uint64_t seed) {
    constexpr size_t kLevel = 1, k = Trials::kLevels[kLevel];
    const std::vector<std::vector<Hit>> results = search_unnoticed(partition.index, n, x, k);
    TrialSearch search(
            partition, x, std::vector(n, TrialSearch::kNotStored),
            std::vector(n, TrialSearch::neighbours_for(partition.codec, kLevel)),
            TrialSearch::Width::all);
    double sum = 0;
    for (size_t i = 0; i < n; i++) {
        const std::vector<Hit>& hits = search.found[i];
        const std::vector<Neighbour> neighbours = search.neighbours(i);
        const std::vector<float> chances = chances_of_truth(neighbours, k, seed + i);
        for (const Hit& result : results[i]) {
            // Where ties are many, the two searches may keep different ones.
            const auto same = std::find_if(hits.begin(), hits.end(), [&](const Hit& hit) {
                return hit.slot == result.slot || hit.cost == result.cost;
            });
            const float chance = same != hits.end() ? chances[size_t(same - hits.begin())] : 0;
            sum += chance / double(std::min(k, hits.size()));
        }
    }
    return sum;
}

} // namespace

// The copies of a frequent query tell no more about the others than one does.
void IndexIVFTQ::calibrate(idx_t n, const float* queries) {
    codec->check_vectors(checked_count(n), queries);
    const std::vector<const float*> distinct = distinct_rows(size_t(n), size_t(d), queries);
    if (n > 0) {
        const bool repeats = distinct.size() < size_t(n);
        check_enough("calibrate", distinct.size(), repeats ? "repeats aside, got" : "got");
    }
    const IndexLock::Writing writing(partition_->lock);
    partition_->check_usable();
    partition_->calibration.calibrate(*partition_, distinct);
}

std::vector<float> IndexIVFTQ::recent_queries() const {
    return partition_->recent_queries.sample();
}

// Writers get their turn between waves.
double IndexIVFTQ::audit(idx_t n, const float* queries) const {
    constexpr size_t kTogether = 16;
    std::vector<float> recent;
    size_t count = checked_count(n);
    if (queries == nullptr) {
        recent = recent_queries();
        count = recent.size() / size_t(d);
    }
    check_enough(
            "audit", count, queries ? "got" : "pass some, or search first: the index has kept");
    const float* x = queries ? queries : recent.data();
    codec->check_vectors(count, x);
    std::vector<double> sums((count + kTogether - 1) / kTogether);
    for (size_t done = 0, wave = 0; done < count; done += wave) {
        faiss::InterruptCallback::check();
        const IndexLock::Reading reading(partition_->lock);
        partition_->check_usable();
        if (!partition_->has_centroids() || partition_->stored() == 0) {
            throw FaissException("the index has no vectors, so there is no recall to audit");
        }
        if (recall_target > 0) {
            partition_->calibration.curve(*partition_); // while all threads are free for it
        }
        wave = std::min(thread_count() * kTogether, count - done);
        parallel_slices(wave, kTogether, [&](size_t first, size_t some) {
            first += done;
            sums[first / kTogether] = recall_of(*partition_, some, x + first * size_t(d), first);
        });
    }
    return std::accumulate(sums.begin(), sums.end(), 0.0) / double(count);
}

} // namespace faiss_tq
