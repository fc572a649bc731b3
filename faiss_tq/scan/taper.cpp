#include <faiss_tq/scan/taper.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/scan/cutoff.h>

namespace faiss_tq {

namespace {

constexpr float kNone = std::numeric_limits<float>::infinity();

float least_above(const float* values, size_t n, float limit) {
    float least = kNone;
    for (size_t i = 0; i < n; i++) {
        least = std::min(least, values[i] > limit ? values[i] : kNone);
    }
    return least;
}

} // namespace

size_t tapered_count(const float* costs, size_t n, size_t k, float nearest, float slack) {
    const float budget = float(k) / 16, start = extremes(costs, n).below + slack;
    // `share` is 1 - D(1) / D(r), for a centroid whose cost is `limit`.
    auto affordable = [&](float limit, float share) {
        return float(count_up_to(costs, n, limit)) * share * share <= budget;
    };
    // A bisection spares sorting the costs, and leaves only a few to take one by one.
    float reached = start, low = 0, high = 1;
    for (int step = 0; step < 7; step++) {
        const float share = (low + high) / 2, limit = start + nearest * share / (1 - share);
        const bool fits = affordable(limit, share);
        reached = fits ? limit : reached;
        (fits ? low : high) = share;
    }
    for (float next; (next = least_above(costs, n, reached)) != kNone; reached = next) {
        if (!affordable(next, (next - start) / (next - start + nearest))) {
            break;
        }
    }
    return std::clamp(count_up_to(costs, n, reached), size_t(std::ceil(budget)), k);
}

float angular_gap(const float* query, const float* centroid, size_t d) {
    const float most = std::sqrt(dot(query, query, d)) * std::sqrt(dot(centroid, centroid, d));
    return std::max(most - dot(query, centroid, d), 0.0f);
}

} // namespace faiss_tq
