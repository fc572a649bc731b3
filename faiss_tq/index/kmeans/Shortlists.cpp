#include <faiss_tq/index/kmeans/Shortlists.h>

#include <algorithm>
#include <optional>

#include <faiss/impl/AuxIndexStructures.h>

#include <faiss_tq/index/parallel.h>
#include <faiss_tq/route/Router.h>
#include <faiss_tq/route/SignRouter.h>

namespace faiss_tq {

namespace {

constexpr size_t kLength = 6;
// A point that misses its nearest centroid now and then does k-means no harm.
constexpr float kMargin = 0.5f;
constexpr size_t kSlice = 64;
constexpr size_t kPointsPerPoll = size_t(1) << 16; // between two looks for Ctrl-C

} // namespace

Shortlists::Shortlists(const Points& points, size_t d, size_t centroids)
    : points_(points),
      d_(d),
      length_(std::min(kLength, centroids)),
      entries_(points.size() * length_) {}

void Shortlists::renew(const Group& members, const CentroidView& centroids, const Group& numbers) {
    std::optional<SignRouter> by_signs;
    std::optional<Router> by_bytes;
    if (SignRouter::pays(d_, centroids.size)) {
        by_signs.emplace(centroids, d_);
    } else {
        by_bytes.emplace(centroids);
    }
    auto renew_slice = [&](const uint32_t* slice, size_t count) {
        static thread_local Ranking rankings[kSlice];
        const Points some = pick(points_, Group(slice, slice + count));
        if (by_signs) {
            by_signs->rank(count, some[0], {length_, length_}, kMargin, rankings);
        } else {
            by_bytes->rank(count, some[0], {length_, length_}, rankings);
        }
        for (size_t i = 0; i < count; i++) {
            for (size_t rank = 0; rankings[i].reaches(rank); rank++) {
                entries_[slice[i] * length_ + rank] = numbers[rankings[i][rank].list_no];
            }
        }
    };
    for (size_t done = 0; done < members.size(); done += kPointsPerPoll) {
        faiss::InterruptCallback::check();
        parallel_slices(
                std::min(kPointsPerPoll, members.size() - done), kSlice,
                [&](size_t first, size_t count) { renew_slice(&members[done + first], count); });
    }
}

void Shortlists::include(size_t point, uint32_t centroid) {
    uint32_t* const list = &entries_[point * length_];
    *std::find(list, list + length_ - 1, centroid) = centroid;
}

std::vector<uint32_t> Shortlists::firsts() const {
    std::vector<uint32_t> labels(points_.size());
    for (size_t point = 0; point < labels.size(); point++) {
        labels[point] = entries_[point * length_];
    }
    return labels;
}

std::vector<uint32_t> Shortlists::nearest(const CentroidView& centroids) const {
    faiss::InterruptCallback::check();
    std::vector<uint32_t> labels = firsts();
    parallel_slices(labels.size(), 16 * kSlice, [&](size_t first, size_t count) {
        for (size_t point = first; point < first + count; point++) {
            const uint32_t* const list = &entries_[point * length_];
            float least = Ranking::kAnyCost;
            for (size_t i = 0; i < length_; i++) {
                if (point + 1 < labels.size()) {
                    prefetch(centroids[list[length_ + i]], centroids.padded_d * sizeof(float));
                }
                if (const float cost = centroids.cost(points_[point], list[i]); cost < least) {
                    least = cost;
                    labels[point] = list[i];
                }
            }
        }
    });
    return labels;
}

} // namespace faiss_tq
