#include <faiss_tq/index/recall/RecentQueries.h>

#include <algorithm>

#include <faiss_tq/index/recall/sampling.h>
#include <faiss_tq/kernels/scattered.h>

namespace faiss_tq {

// Once the ring is full it takes half of the queries, which halves what it pushes out of the cache.
// A coin decides on an odd one, since calls may take turns between two kinds. Of a large call it
// takes some from all over.
void RecentQueries::note(size_t n, const float* x) {
    const std::unique_lock<std::mutex> lock(mutex_, std::try_to_lock);
    if (!lock) {
        return;
    }
    const size_t d = codec_.layout.d;
    const size_t coin = scattered(++calls_) >> 63;
    const size_t count = std::min(taken_ < kMost ? n : (n + coin) / 2, kMost);
    ring_.reserve(kMost * d);
    ring_.resize(std::min(taken_ + count, kMost) * d);
    for (size_t i = 0; i < count; i++) {
        std::copy_n(x + row_from_part(i, count, n, calls_) * d, d, &ring_[taken_++ % kMost * d]);
    }
}

std::vector<float> RecentQueries::sample() const {
    const std::lock_guard<std::mutex> lock(mutex_);
    const size_t d = codec_.layout.d;
    std::vector<float> queries;
    for (size_t i = taken_ - std::min(taken_, kMost); i < taken_; i++) {
        if (const float* query = &ring_[i % kMost * d]; codec_.accepts(query)) {
            queries.insert(queries.end(), query, query + d);
        }
    }
    return queries;
}

} // namespace faiss_tq
