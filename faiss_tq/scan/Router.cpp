#include <faiss_tq/scan/Router.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/scan/cutoff.h>
#include <faiss_tq/scan/rounds.h>
#include <faiss_tq/scan/taper.h>

namespace faiss_tq {

namespace {

constexpr float kInfinity = std::numeric_limits<float>::infinity();
constexpr float kCentreUnits = 127;
// Query bytes are shifted to be unsigned, and stay under 128 so that a pair of products fits a
// word.
constexpr int kQueryShift = 64;
// Queries that take turns on a tile while it is in the cache.
constexpr size_t kGroup = 16;
// Four deviations of the difference of two rounding errors, each uniform over one step.
constexpr float kSlack = 4 * 1.4142f * 0.2887f;

// The step that keeps a vector's norm within `reach` steps and each coordinate within `units`.
float step_for(const Extent& extent, float reach, float units) {
    return std::max({std::sqrt(extent.norm2) / reach, extent.peak / units, 1e-30f});
}

// Keys sort as (cost, centre) would.
uint64_t sort_key(float cost, uint32_t centre) {
    uint32_t bits;
    cost += 0.0f;
    std::memcpy(&bits, &cost, sizeof(bits));
    bits ^= bits >> 31 ? ~0u : 1u << 31;
    return uint64_t(bits) << 32 | centre;
}

} // namespace

struct Router::Query {
    std::vector<uint32_t> pairs;
    AlignedVector<float> costs;
    float scale, slack;
};

struct Router::Scratch {
    Query queries[kGroup];
    std::vector<float> minima, costs;
    std::vector<uint32_t> picked, others;
    std::vector<uint64_t> keys;

    /// The rounded costs of the first n picked centres.
    const float* picked_costs(const Query& query, size_t n) {
        costs.resize(n);
        std::transform(picked.data(), picked.data() + n, costs.data(), [&](uint32_t c) {
            return query.costs[c];
        });
        return costs.data();
    }
};

Router::Router(
        const Kernel& kernel, size_t padded_d, bool inner_product, size_t n, const float* centres)
    : kernel_(kernel),
      padded_d_(padded_d),
      inner_product_(inner_product),
      size_(n),
      centres_(centres),
      // 181^2 < 2^15, and rounding adds at most half a step to each coordinate.
      reach_(181 - std::sqrt(float(padded_d)) / 2),
      mean_(padded_d, 0.0f),
      weights_(round_up(n, kTileCentres), 0.0f),
      bias_(weights_.size(), 0.0f),
      tiles_(weights_.size() * padded_d, 0),
      starts_(weights_.size(), 0) {
    const float share = 1 / float(n);
    for (size_t c = 0; c < n; c++) {
        for (size_t i = 0; i < padded_d; i++) {
            mean_[i] += centres[c * padded_d + i] * share;
        }
    }
    std::vector<float> centred(padded_d);
    std::vector<int16_t> rounded(padded_d);
    for (size_t c = 0; c < n; c++) {
        const Extent extent =
                kernel.subtract(centres + c * padded_d, 1, mean_.data(), padded_d, centred.data());
        const float step = step_for(extent, reach_, kCentreUnits);
        kernel.quantize(centred.data(), 1 / step, padded_d, rounded.data());
        int8_t* column = &tiles_[c / kTileCentres * kTileCentres * padded_d + c % kTileCentres * 2];
        int sum = 0;
        for (size_t i = 0; i < padded_d; i += 2, column += 2 * kTileCentres) {
            column[0] = int8_t(rounded[i]);
            column[1] = int8_t(rounded[i + 1]);
            sum += rounded[i] + rounded[i + 1];
        }
        starts_[c] = int16_t(-kQueryShift * sum);
        weights_[c] = step;
        bias_[c] = inner_product ? 0 : extent.norm2;
        longest_ = std::max(longest_, std::sqrt(extent.norm2));
        coarsest_step_ = std::max(coarsest_step_, step);
    }
}

void Router::round_query(const float* x, Query& query) const {
    alignas(kCacheLine) float centred[kMaxDimension];
    alignas(kCacheLine) int16_t rounded[kMaxDimension];
    const Extent extent =
            kernel_.subtract(x, inner_product_ ? 0 : 1, mean_.data(), padded_d_, centred);
    const float step = step_for(extent, reach_, kQueryShift - 1);
    kernel_.quantize(centred, 1 / step, padded_d_, rounded);
    query.pairs.resize(padded_d_ / 2);
    for (size_t p = 0; p < padded_d_ / 2; p++) {
        const auto pair = uint32_t(rounded[2 * p] + kQueryShift) |
                          uint32_t(rounded[2 * p + 1] + kQueryShift) << 8;
        query.pairs[p] = pair | pair << 16;
    }
    query.costs.resize(weights_.size());
    const float times = inner_product_ ? 1 : 2;
    query.scale = -times * step;
    const double errors[2] = {coarsest_step_ * std::sqrt(extent.norm2), step * longest_};
    query.slack = times * kSlack * float(std::sqrt(errors[0] * errors[0] + errors[1] * errors[1]));
}

void Router::sort_exactly(const float* x, uint32_t* centres, size_t n, Scratch& scratch) const {
    constexpr size_t kAhead = 1024; // floats on their way from memory
    const size_t lead = std::max<size_t>(kAhead / padded_d_, 1);
    scratch.keys.resize(n);
    for (size_t i = 0, fetched = 0; i < n; i++) {
        for (; fetched < std::min(n, i + lead + 1); fetched++) {
            prefetch(
                    centres_ + centres[fetched] * padded_d_,
                    std::min(padded_d_, kAhead) * sizeof(float));
        }
        const float* centre = centres_ + centres[i] * padded_d_;
        scratch.keys[i] = sort_key(
                inner_product_ ? -kernel_.dot(x, centre, padded_d_)
                               : kernel_.distance(x, centre, padded_d_),
                centres[i]);
    }
    std::sort(scratch.keys.begin(), scratch.keys.end());
    std::transform(scratch.keys.begin(), scratch.keys.end(), centres, [](uint64_t key) {
        return uint32_t(key);
    });
}

// Moves the k nearest of the first n picked centres before the others. Only those that might fall
// on either side need exact costs.
void Router::partition(
        const float* x, const Query& query, size_t n, size_t k, Scratch& scratch) const {
    uint32_t* picked = scratch.picked.data();
    const float* costs = scratch.picked_costs(query, n);
    const auto [below, above] = bracket(costs, n, k);
    const float safe = below - query.slack, hopeless = above + query.slack;

    scratch.others.resize(2 * n);
    uint32_t *borderline = scratch.others.data(), *far = borderline + n;
    size_t near_count = 0, borderline_count = 0, far_count = 0;
    for (size_t i = 0; i < n; i++) {
        picked[near_count] = borderline[borderline_count] = far[far_count] = picked[i];
        near_count += costs[i] < safe;
        far_count += costs[i] > hopeless;
        borderline_count = i + 1 - near_count - far_count;
    }
    if (near_count + borderline_count > k) {
        sort_exactly(x, borderline, borderline_count, scratch);
    }
    std::copy_n(far, far_count, std::copy_n(borderline, borderline_count, picked + near_count));
}

size_t Router::taper(
        const float* x, const Query& query, size_t n, size_t k, Scratch& scratch) const {
    const float* costs = scratch.picked_costs(query, n);
    const float* centre =
            centres_ +
            scratch.picked[size_t(std::min_element(costs, costs + n) - costs)] * padded_d_;
    const float nearest = inner_product_ ? angular_gap(x, centre, padded_d_)
                                         : kernel_.distance(x, centre, padded_d_);
    return tapered_count(costs, n, k, nearest, query.slack);
}

void Router::choose(
        const float* x, const Query& query, size_t k, Routing how, Scratch& scratch, int64_t* out)
        const {
    const float* costs = query.costs.data();
    scratch.picked.resize(weights_.size());
    const float limit = cutoff(costs, size_, k, scratch.minima) + query.slack;
    size_t count = kernel_.select(costs, size_, -kInfinity, limit, scratch.picked.data());
    const size_t kept = how.taper ? taper(x, query, count, k, scratch) : k;
    if (how.by_rounds) {
        for (size_t end = k; end > 0; end = round_begin(end)) {
            if (const size_t wanted = std::min(end, kept); count > wanted) {
                partition(x, query, count, wanted, scratch);
                count = wanted;
            }
        }
    } else if (count > 1) {
        sort_exactly(x, scratch.picked.data(), count, scratch);
    }
    std::fill_n(std::copy_n(scratch.picked.data(), kept, out), k - kept, -1);
}

void Router::nearest(size_t n, const float* queries, size_t k, int64_t* out, Routing how) const {
    static thread_local Scratch kept;
    Scratch& scratch = kept;
    for (size_t done = 0; done < n; done += kGroup) {
        const size_t group = std::min(kGroup, n - done);
        TileQuery rounded[kGroup];
        for (size_t i = 0; i < group; i++) {
            Query& query = scratch.queries[i];
            round_query(queries + (done + i) * padded_d_, query);
            rounded[i] = {query.pairs.data(), query.scale, query.costs.data()};
        }
        for (size_t c = 0; c < size_; c += kTileCentres) {
            kernel_.route(
                    {&tiles_[c * padded_d_], padded_d_ / 2, &starts_[c], &weights_[c], &bias_[c]},
                    rounded, group);
            for (size_t i = 0; i < group; i++) {
                rounded[i].out += kTileCentres;
            }
        }
        for (size_t i = done; i < done + group; i++) {
            choose(queries + i * padded_d_, scratch.queries[i - done], k, how, scratch,
                   out + i * k);
        }
    }
}

} // namespace faiss_tq
