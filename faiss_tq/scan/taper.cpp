#include <faiss_tq/scan/taper.h>

#include <algorithm>
#include <cmath>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/scan/cutoff.h>

namespace faiss_tq {

size_t tapered_count(const float* costs, size_t n, size_t k, float nearest, float doubt) {
    const float budget = float(k) / 16, start = extremes(costs, n).below + doubt;
    auto count = size_t(std::ceil(budget));
    // Bisects on 1 - D(1) / D(r), which spares sorting the costs.
    float low = 0, high = 1;
    for (int step = 0; step < 9; step++) {
        const float share = (low + high) / 2;
        const size_t within = count_up_to(costs, n, start + nearest * share / (1 - share));
        const bool affordable = float(within) * share * share <= budget;
        count = affordable ? std::max(count, within) : count;
        (affordable ? low : high) = share;
    }
    return std::min(count, k);
}

float angular_gap(const float* query, const float* centroid, size_t d) {
    const float most = std::sqrt(dot(query, query, d)) * std::sqrt(dot(centroid, centroid, d));
    return std::max(most - dot(query, centroid, d), 0.0f);
}

} // namespace faiss_tq
