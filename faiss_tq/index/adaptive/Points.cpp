#include <faiss_tq/index/adaptive/Points.h>

#include <algorithm>
#include <cmath>
#include <numeric>

#include <faiss_tq/index/kmeans/Clusters.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/dispatch.h>
#include <faiss_tq/route/Router.h>

namespace faiss_tq {

namespace {

// Most calls split one list into at most this many parts. That is not worth a tile of the router.
constexpr size_t kFewParts = 8;

std::vector<uint32_t> nearest_centroids(const Points& points, const CentroidView& centroids) {
    std::vector<int64_t> labels(points.size());
    if (centroids.size > kFewParts) {
        const Router router(centroids);
        parallel_slices(points.size(), 512, [&](size_t first, size_t count) {
            router.nearest(count, points[first], 1, &labels[first]);
        });
    } else {
        for (size_t i = 0; i < points.size(); i++) {
            float costs[kFewParts];
            for (size_t c = 0; c < centroids.size; c++) {
                costs[c] = centroids.cost(points[i], c);
            }
            labels[i] = std::min_element(costs, costs + centroids.size) - costs;
        }
    }
    return {labels.begin(), labels.end()};
}

} // namespace

Group up_to(size_t n) {
    Group numbers(n);
    std::iota(numbers.begin(), numbers.end(), 0);
    return numbers;
}

// A row is fetched well ahead. Once it is there, it tells which anchor to fetch.
Points read(const RowStore& store, const std::vector<Slot>& slots) {
    constexpr size_t kAhead = 4;
    const size_t n = slots.size();
    Points points(*store.codec, n);
    for (size_t i = 0; i < n + 2 * kAhead; i++) {
        if (i < n) {
            store.prefetch(slots[i]);
        }
        if (i >= kAhead && i - kAhead < n) {
            store.prefetch_anchor(store.row(slots[i - kAhead]));
        }
        if (i >= 2 * kAhead) {
            store.read(slots[i - 2 * kAhead], points[i - 2 * kAhead]);
        }
    }
    return points;
}

Points pick(const Points& points, const Group& group) {
    Points picked(points.width, 0);
    picked.data.reserve(group.size() * points.width);
    for (const uint32_t member : group) {
        picked.push_back(points[member]);
    }
    return picked;
}

bool all_equal(const Points& points, const Group& group) {
    return std::all_of(group.begin(), group.end(), [&](uint32_t member) {
        return std::equal(points[member], points[member] + points.width, points[group[0]]);
    });
}

std::vector<float> mean_of(const Points& points, const Group& group) {
    std::vector<float> mean(points.width, 0.0f);
    const float share = 1 / float(group.size());
    for (const uint32_t member : group) {
        active_kernel().combine(1, mean.data(), share, points[member], points.width);
    }
    return mean;
}

float spread_of(const Codec& codec, const Points& points, const Group& group, const float* anchor) {
    const size_t n = std::min<size_t>(group.size(), 64);
    const Kernel& kernel = active_kernel();
    const float square = kernel.dot(anchor, anchor, points.width);
    alignas(kCacheLine) float residual[kMaxDimension];
    double sum = 0;
    for (size_t i = 0; i < n; i++) {
        const float* point = points[group[i * group.size() / n]];
        const float weight =
                codec.inner_product ? kernel.dot(point, anchor, points.width) / square : 1;
        sum += kernel.subtract(
                             point, std::isfinite(weight) ? weight : 0, anchor, points.width,
                             residual)
                       .norm2;
    }
    return float(sum / double(n));
}

std::vector<Group> cluster(const Codec& codec, const Points& points, size_t k) {
    constexpr int kSteps = 6;
    Clusters clusters(points, k, codec.inner_product, points.size());
    for (int step = 0; step < kSteps; step++) {
        clusters.adopt(nearest_centroids(points, clusters.view(clusters.centroids())), 1);
    }
    return clusters.groups();
}

} // namespace faiss_tq
