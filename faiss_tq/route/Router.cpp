#include <faiss_tq/route/Router.h>

#include <algorithm>
#include <cmath>

#include <faiss_tq/codec/CodeLayout.h>

namespace faiss_tq {

namespace {

constexpr float kCentroidUnits = 127;
// Query bytes are shifted to be unsigned, and stay under 128 so that a pair of products fits a
// word.
constexpr int kQueryShift = 64;
// Queries that take turns on a tile while it is in the cache.
constexpr size_t kGroup = 16;
// Four deviations of the difference of two rounding errors, each uniform over one step.
constexpr float kSlack = 4 * 1.4142f * 0.2887f;

// What summing in floats may take off a cost, in relative terms.
constexpr float kFloatError = 1e-6f;

// The step that keeps a vector's norm within `reach` steps and each coordinate within `units`.
float step_for(const Extent& extent, float reach, float units) {
    return std::max({std::sqrt(extent.norm2) / reach, extent.peak / units, 1e-30f});
}

} // namespace

struct Router::Query {
    std::vector<uint32_t> pairs;
    AlignedVector<float> costs; ///< less `base`, and within `slack` of the truth
    float scale, base, slack;
};

Router::Router(const CentroidView& centroids)
    : centroids_(centroids),
      // 181^2 < 2^15, and rounding adds at most half a step to each coordinate.
      reach_(181 - std::sqrt(float(centroids.padded_d)) / 2),
      mean_(centroids.mean()),
      weights_(round_up(centroids.size, kTileCentroids), 0.0f),
      bias_(weights_.size(), 0.0f),
      tiles_(weights_.size() * centroids.padded_d, 0),
      starts_(weights_.size(), 0) {
    const Kernel& kernel = *centroids.kernel;
    const size_t padded_d = centroids.padded_d;
    std::vector<float> centred(padded_d);
    std::vector<int16_t> rounded(padded_d);
    for (size_t c = 0; c < centroids.size; c++) {
        const Extent extent =
                kernel.subtract(centroids[c], 1, mean_.data(), padded_d, centred.data());
        const float step = step_for(extent, reach_, kCentroidUnits);
        kernel.quantize(centred.data(), 1 / step, padded_d, rounded.data());
        int8_t* column =
                &tiles_[c / kTileCentroids * kTileCentroids * padded_d + c % kTileCentroids * 2];
        int sum = 0;
        for (size_t i = 0; i < padded_d; i += 2, column += 2 * kTileCentroids) {
            column[0] = int8_t(rounded[i]);
            column[1] = int8_t(rounded[i + 1]);
            sum += rounded[i] + rounded[i + 1];
        }
        starts_[c] = int16_t(-kQueryShift * sum);
        weights_[c] = step;
        bias_[c] = centroids.inner_product ? 0 : extent.norm2;
        longest_ = std::max(longest_, std::sqrt(extent.norm2));
        coarsest_step_ = std::max(coarsest_step_, step);
    }
}

void Router::round_query(const float* x, Query& query) const {
    const Kernel& kernel = *centroids_.kernel;
    const size_t padded_d = centroids_.padded_d;
    const bool inner_product = centroids_.inner_product;
    alignas(kCacheLine) float centred[kMaxDimension];
    alignas(kCacheLine) int16_t rounded[kMaxDimension];
    const Extent extent =
            kernel.subtract(x, inner_product ? 0 : 1, mean_.data(), padded_d, centred);
    const float step = step_for(extent, reach_, kQueryShift - 1);
    kernel.quantize(centred, 1 / step, padded_d, rounded);
    query.pairs.resize(padded_d / 2);
    for (size_t p = 0; p < padded_d / 2; p++) {
        const auto pair = uint32_t(rounded[2 * p] + kQueryShift) |
                          uint32_t(rounded[2 * p + 1] + kQueryShift) << 8;
        query.pairs[p] = pair | pair << 16;
    }
    query.costs.resize(weights_.size());
    const float times = inner_product ? 1 : 2;
    query.scale = -times * step;
    query.base = inner_product ? -kernel.dot(x, mean_.data(), padded_d) : extent.norm2;
    const double errors[2] = {coarsest_step_ * std::sqrt(extent.norm2), step * longest_};
    query.slack = times * kSlack * float(std::sqrt(errors[0] * errors[0] + errors[1] * errors[1]));
}

// Calls take(i, query) for each, in turn.
template <class Take>
void Router::estimate(size_t n, const float* queries, const Take& take) const {
    static thread_local Query kept[kGroup];
    Query* const group = kept;
    const size_t padded_d = centroids_.padded_d;
    for (size_t done = 0; done < n; done += kGroup) {
        const size_t count = std::min(kGroup, n - done);
        TileQuery rounded[kGroup];
        for (size_t i = 0; i < count; i++) {
            round_query(queries + (done + i) * padded_d, group[i]);
            rounded[i] = {group[i].pairs.data(), group[i].scale, group[i].costs.data()};
        }
        for (size_t c = 0; c < centroids_.size; c += kTileCentroids) {
            centroids_.kernel->route(
                    {&tiles_[c * padded_d], padded_d / 2, &starts_[c], &weights_[c], &bias_[c]},
                    rounded, count);
            for (size_t i = 0; i < count; i++) {
                rounded[i].out += kTileCentroids;
            }
        }
        for (size_t i = 0; i < count; i++) {
            take(done + i, group[i]);
        }
    }
}

void Router::start(const float* x, Query& query, Depth depth, Ranking& out) const {
    const float shift = query.base - query.slack - kFloatError * std::abs(query.base);
    std::transform(
            query.costs.begin(), query.costs.end(), out.bounds(query.costs.size()),
            [&](float cost) { return cost + shift; });
    out.start(centroids_, nullptr, x, 0, depth);
}

void Router::rank(size_t n, const float* queries, Depth depth, Ranking* out) const {
    estimate(n, queries, [&](size_t i, Query& query) {
        start(queries + i * centroids_.padded_d, query, depth, out[i]);
    });
}

// Most vectors have one centroid that is clearly the nearest, and need no float at all.
int64_t Router::nearest_one(const float* x, const Query& query, uint32_t* close) const {
    const float* costs = query.costs.data();
    const float limit = centroids_.kernel->cutoff(costs, centroids_.size, 1) + query.slack +
                        kFloatError * std::abs(query.base);
    const size_t count = centroids_.kernel->select(costs, centroids_.size, -INFINITY, limit, close);
    int64_t best = count > 0 ? int64_t(close[0]) : -1;
    float least = INFINITY;
    for (size_t i = 0; count > 1 && i < count; i++) {
        if (const float cost = centroids_.cost(x, close[i]); cost < least) {
            least = cost;
            best = close[i];
        }
    }
    return best;
}

void Router::nearest(size_t n, const float* queries, size_t k, int64_t* out) const {
    std::vector<uint32_t> close(k == 1 ? weights_.size() : 0);
    Ranking ranking;
    estimate(n, queries, [&](size_t i, Query& query) {
        if (k == 1) {
            out[i] = nearest_one(queries + i * centroids_.padded_d, query, close.data());
            return;
        }
        start(queries + i * centroids_.padded_d, query, {k, k}, ranking);
        for (size_t rank = 0; rank < k; rank++) {
            out[i * k + rank] = ranking.reaches(rank) ? int64_t(ranking[rank].list_no) : -1;
        }
    });
}

} // namespace faiss_tq
