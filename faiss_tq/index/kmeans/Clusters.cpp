#include <faiss_tq/index/kmeans/Clusters.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>
#include <string_view>
#include <unordered_map>

#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

// Above 0, and at most 1.
double draw_share(std::mt19937_64& random) {
    return std::ldexp(double((random() >> 11) + 1), -53);
}

} // namespace

std::vector<size_t> draw_sample(size_t total, size_t n, std::mt19937_64& random) {
    std::vector<size_t> sample;
    for (size_t i = 0; sample.size() < n; i++) {
        if (random() % (total - i) < n - sample.size()) {
            sample.push_back(i);
        }
    }
    return sample;
}

Clusters::Clusters(const Points& points, size_t k, bool inner_product, uint64_t seed)
    : points_(points),
      inner_product_(inner_product),
      random_(seed),
      centroids_(points.width, k),
      labels_(points.size(), kNone),
      sizes_(k, 0),
      sums_(k * points.width, 0.0) {
    const std::vector<size_t> seeds = draw_sample(points.size(), k, random_);
    for (size_t cluster = 0; cluster < k; cluster++) {
        move(seeds[cluster], uint32_t(cluster));
        move_centroid(cluster, 1);
    }
}

CentroidView Clusters::view(const Points& centroids) const {
    return {&active_kernel(), centroids.width, inner_product_, centroids.size(), centroids[0]};
}

std::vector<Group> Clusters::groups() const {
    std::vector<Group> members(sizes_.size());
    for (size_t point = 0; point < labels_.size(); point++) {
        members[labels_[point]].push_back(uint32_t(point));
    }
    return members;
}

void Clusters::move(size_t point, uint32_t cluster) {
    const size_t width = points_.width;
    if (const uint32_t old = labels_[point]; old != kNone) {
        double* sum = &sums_[old * width];
        std::transform(sum, sum + width, points_[point], sum, std::minus<double>());
        sizes_[old]--;
    }
    double* sum = &sums_[cluster * width];
    std::transform(sum, sum + width, points_[point], sum, std::plus<double>());
    sizes_[cluster]++;
    labels_[point] = cluster;
}

void Clusters::move_centroid(size_t cluster, float stride) {
    if (sizes_[cluster] == 0) {
        return;
    }
    const size_t width = points_.width;
    const double* sum = &sums_[cluster * width];
    float* centroid = centroids_[cluster];
    double divisor = sizes_[cluster];
    if (inner_product_) {
        divisor = std::sqrt(std::inner_product(sum, sum + width, sum, 0.0));
    }
    const double scale = divisor > 0 ? stride / divisor : 0;
    for (size_t i = 0; i < width; i++) {
        centroid[i] = float(scale * sum[i]) + (1 - stride) * centroid[i];
    }
    if (const float norm = view(centroids_).norm(centroid); inner_product_ && norm > 0) {
        std::for_each(centroid, centroid + width, [&](float& value) { value /= norm; });
    }
}

void Clusters::move_centroids(float stride) {
    parallel_slices(sizes_.size(), 256, [&](size_t first, size_t count) {
        for (size_t cluster = first; cluster < first + count; cluster++) {
            move_centroid(cluster, stride);
        }
    });
}

// As k-means++ seeds: different points, each drawn in proportion to its squared residual. A point's
// copies go with it, and every cluster keeps one point.
void Clusters::fill_empty_clusters() {
    const CentroidView centroids = view(centroids_);
    std::vector<std::pair<double, uint32_t>> draws(points_.size());
    parallel_slices(points_.size(), 4096, [&](size_t first, size_t count) {
        for (size_t i = first; i < first + count; i++) {
            draws[i] = {
                    centroids.cost(points_[i], labels_[i]) -
                            centroids.floor(points_[i], labels_[i]),
                    i};
        }
    });
    for (auto& draw : draws) {
        draw.first /= -std::log(draw_share(random_) * (1 - 1e-9));
    }
    auto bytes_of = [&](size_t point) {
        return std::string_view(
                reinterpret_cast<const char*>(points_[point]), points_.width * sizeof(float));
    };
    std::unordered_map<std::string_view, uint32_t> targets;
    for (const Group& group : groups()) {
        if (!group.empty()) {
            targets.emplace(bytes_of(group[0]), kNone);
        }
    }
    std::make_heap(draws.begin(), draws.end());
    auto empty = std::find(sizes_.begin(), sizes_.end(), 0);
    for (; !draws.empty() && empty != sizes_.end(); draws.pop_back()) {
        std::pop_heap(draws.begin(), draws.end());
        if (targets.emplace(bytes_of(draws.back().second), empty - sizes_.begin()).second) {
            empty = std::find(empty + 1, sizes_.end(), 0);
        }
    }
    for (size_t point = 0; point < points_.size(); point++) {
        if (const auto target = targets.find(bytes_of(point));
            target != targets.end() && target->second != kNone) {
            move(point, target->second);
        }
    }
}

void Clusters::adopt(const std::vector<uint32_t>& labels, float stride) {
    for (size_t point = 0; point < labels.size(); point++) {
        if (labels[point] != labels_[point]) {
            move(point, labels[point]);
        }
    }
    const std::vector<uint32_t> before = sizes_;
    move_centroids(stride);
    if (std::count(sizes_.begin(), sizes_.end(), 0) == 0) {
        return;
    }
    fill_empty_clusters();
    for (size_t cluster = 0; cluster < sizes_.size(); cluster++) {
        if (sizes_[cluster] != before[cluster]) {
            move_centroid(cluster, 1);
        }
    }
}

} // namespace faiss_tq
