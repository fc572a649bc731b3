#include <faiss_tq/index/kmeans/Lloyd.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>
#include <string_view>
#include <unordered_set>

#include <faiss/impl/AuxIndexStructures.h>

#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/dispatch.h>
#include <faiss_tq/scan/Router.h>

namespace faiss_tq {

namespace {

constexpr uint32_t kNoCluster = UINT32_MAX;
// A centre mostly goes on the way that it went, so stepping past the mean saves about half of the
// steps. From 2 on it would swing for ever.
const float kStride = getenv("TQ_STRIDE") ? atof(getenv("TQ_STRIDE")) : 1.8f;
// The steps end once fewer than one point in so many moves.
constexpr size_t kSettled = 500;
// Steps between two looks at which centres are neighbours.
constexpr int kStepsPerLook = 3;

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

std::vector<uint32_t> nearest_centres(const Centres& centres, const Points& points) {
    constexpr size_t kSlice = 256;
    const Router router(centres);
    std::vector<uint32_t> labels(points.size());
    parallel_slices(points.size(), kSlice, [&](size_t first, size_t count) {
        int64_t found[kSlice];
        router.nearest(count, points[first], 1, found);
        std::copy_n(found, count, &labels[first]);
    });
    return labels;
}

Lloyd::Lloyd(const Points& points, size_t k, bool inner_product, uint64_t seed)
    : points_(points),
      inner_product_(inner_product),
      random_(seed),
      centres_(points.width, k),
      labels_(points.size(), kNoCluster),
      sizes_(k, 0),
      sums_(k * points.width, 0.0) {
    const std::vector<size_t> seeds = draw_sample(points.size(), k, random_);
    for (size_t cluster = 0; cluster < k; cluster++) {
        move(seeds[cluster], uint32_t(cluster));
        centre(cluster, 1);
    }
}

Centres Lloyd::view(const Points& centres) const {
    return {&active_kernel(), centres.width, inner_product_, centres.size(), centres[0]};
}

std::vector<Group> Lloyd::groups() const {
    std::vector<Group> members(sizes_.size());
    for (size_t point = 0; point < labels_.size(); point++) {
        members[labels_[point]].push_back(uint32_t(point));
    }
    return members;
}

void Lloyd::move(size_t point, uint32_t cluster) {
    const size_t width = points_.width;
    if (const uint32_t old = labels_[point]; old != kNoCluster) {
        double* sum = &sums_[old * width];
        std::transform(sum, sum + width, points_[point], sum, std::minus<double>());
        sizes_[old]--;
    }
    double* sum = &sums_[cluster * width];
    std::transform(sum, sum + width, points_[point], sum, std::plus<double>());
    sizes_[cluster]++;
    labels_[point] = cluster;
}

void Lloyd::centre(size_t cluster, float stride) {
    if (sizes_[cluster] == 0) {
        return;
    }
    const size_t width = points_.width;
    const double* sum = &sums_[cluster * width];
    float* centre = centres_[cluster];
    double divisor = sizes_[cluster];
    if (inner_product_) {
        divisor = std::sqrt(std::inner_product(sum, sum + width, sum, 0.0));
    }
    const double scale = divisor > 0 ? stride / divisor : 0;
    for (size_t i = 0; i < width; i++) {
        centre[i] = float(scale * sum[i]) + (1 - stride) * centre[i];
    }
    if (const float norm = view(centres_).norm(centre); inner_product_ && norm > 0) {
        std::for_each(centre, centre + width, [&](float& value) { value /= norm; });
    }
}

// As k-means++ seeds: different points, each drawn in proportion to its squared residual.
void Lloyd::fill_empty_clusters() {
    auto empty = std::find(sizes_.begin(), sizes_.end(), 0);
    if (empty == sizes_.end()) {
        return;
    }
    const Centres centres = view(centres_);
    std::vector<std::pair<double, uint32_t>> draws(points_.size());
    parallel_slices(points_.size(), 4096, [&](size_t first, size_t count) {
        for (size_t i = first; i < first + count; i++) {
            draws[i] = {
                    centres.cost(points_[i], labels_[i]) - centres.floor(points_[i], labels_[i]),
                    i};
        }
    });
    for (auto& draw : draws) {
        draw.first /= -std::log(draw_share(random_) * (1 - 1e-9));
    }
    std::unordered_set<std::string_view> taken;
    std::make_heap(draws.begin(), draws.end());
    for (; !draws.empty() && draws.front().first > 0 && empty != sizes_.end(); draws.pop_back()) {
        std::pop_heap(draws.begin(), draws.end());
        const uint32_t point = draws.back().second;
        const std::string_view bytes(
                reinterpret_cast<const char*>(points_[point]), points_.width * sizeof(float));
        if (sizes_[labels_[point]] > 1 && taken.insert(bytes).second) {
            const auto cluster = uint32_t(empty - sizes_.begin());
            move(point, cluster);
            centre(cluster, 1);
            empty = std::find(empty, sizes_.end(), 0);
        }
    }
}

void Lloyd::adopt(const std::vector<uint32_t>& labels, float stride) {
    for (size_t point = 0; point < labels.size(); point++) {
        if (labels[point] != labels_[point]) {
            move(point, labels[point]);
        }
    }
    parallel_slices(sizes_.size(), 256, [&](size_t first, size_t count) {
        for (size_t cluster = first; cluster < first + count; cluster++) {
            centre(cluster, stride);
        }
    });
    fill_empty_clusters();
}

template <class Assign>
void Lloyd::iterate(int count, const Assign& assign) {
    for (int step = 0; step < count; step++) {
        if (!omp_in_parallel()) {
            faiss::InterruptCallback::check();
        }
        const std::vector<uint32_t> labels = assign(step);
        const size_t moved = std::inner_product(
                labels.begin(), labels.end(), labels_.begin(), size_t(0), std::plus<>(),
                std::not_equal_to<>());
        const bool first = std::find(labels_.begin(), labels_.end(), kNoCluster) != labels_.end();
        if (moved * kSettled < labels.size()) {
            count = std::min(count, step + 2);
        }
        // The last step starts from true means, and ends on them.
        adopt(labels, first || step + 2 >= count ? 1 : kStride);
    }
}

void Lloyd::step_among_all(int count) {
    iterate(count, [&](int) { return nearest_centres(view(centres_), points_); });
}

void Lloyd::step_among_neighbours(int count) {
    const size_t k = centres_.size(), near = std::min(kTileCentres, k);
    std::vector<int64_t> neighbours(k * near);
    iterate(count, [&](int step) {
        if (step % kStepsPerLook == 0) {
            const Router router(view(centres_));
            parallel_slices(k, 16, [&](size_t first, size_t some) {
                router.nearest(some, centres_[first], near, &neighbours[first * near]);
            });
        }
        const std::vector<Group> members = groups();
        std::vector<uint32_t> labels(points_.size());
        parallel_slices(k, 1, [&](size_t cluster, size_t) {
            const Group tile(&neighbours[cluster * near], &neighbours[cluster * near] + near);
            const Points centres = pick(centres_, tile);
            const std::vector<uint32_t> found =
                    nearest_centres(view(centres), pick(points_, members[cluster]));
            for (size_t i = 0; i < found.size(); i++) {
                labels[members[cluster][i]] = tile[found[i]];
            }
        });
        return labels;
    });
}

} // namespace faiss_tq
