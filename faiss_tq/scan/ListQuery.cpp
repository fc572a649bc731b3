#include <faiss_tq/scan/ListQuery.h>

#include <cmath>

namespace faiss_tq {

namespace {

// E|x| for x ~ N(0, 1).
constexpr float kMeanMagnitude = 0.79788456f;
// d times the variance of the cosine that the signs give, where the true one is 0 and where it is
// 1: pi / 2 - 1 and (pi - 3) / 2, each with a little more for the rounding of the tables.
constexpr float kVarianceAcross = 0.59f, kVarianceAlong = 0.09f;
// With B bits, the root of the distortion is under this over 2^B.
constexpr float kOneBitBound = 1.65f;
// What a span's weights may add up to, leaving room for each to round up by a half.
constexpr uint32_t kSpanWeight = 255 - kSumSpan / 2;
// A shorter query counts as zero: its scale would overflow.
constexpr float kSmallestPeak = 1e-30f;

} // namespace

void ListQuery::prepare(const ScanContext& context, const float* query, const float* anchor) {
    const Kernel& kernel = context.kernel;
    const size_t padded_d = context.codec.layout.padded_d;
    integers_.resize(padded_d);
    tables_.resize(padded_d / 8 * kTableBytes);
    plain_ = context.settings.estimator == ESTIMATOR_PLAIN;

    const bool inner_product = context.codec.inner_product;
    terms_ = {inner_product, 0, 0, 0, 0};
    if (inner_product || plain_) {
        anchor_norm_ = std::sqrt(kernel.dot(anchor, anchor, padded_d));
    }
    float weight = 1;
    if (inner_product && anchor_norm_ > 0) {
        terms_.per_along = -kernel.dot(query, anchor, padded_d) / anchor_norm_;
        weight = -terms_.per_along / anchor_norm_;
    }

    // What the cost falls by for each unit of <q, r> / |r|, over the deviation of a coordinate.
    const float gain = (inner_product ? 1 : 2) / std::sqrt(float(context.codec.layout.d));
    alignas(kCacheLine) float centred[kMaxDimension];
    float unit = 0;
    auto quantize = [&](const Extent& extent) {
        const bool zero = !(extent.peak > kSmallestPeak);
        unit = zero ? 0 : extent.peak / kQueryUnits * gain;
        return kernel.quantize(
                centred, zero ? 0 : kQueryUnits / extent.peak, padded_d, integers_.data());
    };
    const Extent extent = kernel.subtract(query, weight, anchor, padded_d, centred);
    terms_.base = inner_product ? 0 : extent.norm2;
    const uint32_t span = quantize(extent);

    length_ = (inner_product ? 1 : 2) * std::sqrt(extent.norm2);
    margin_ = context.settings.cascade_margin / std::sqrt(float(context.codec.layout.d));
    // With 7 or 8 bits nearly every result is a true neighbour, so each one dropped costs recall.
    margin_ *= context.codec.layout.magnitude_bits >= 6 ? 1.15f : 1;
    // Twice the first pass's margin: a few more exact scores cost little.
    const float error = kOneBitBound / float(2 << context.codec.layout.magnitude_bits);
    doubt_ = 2 * margin_ * length_ * error;
    if (context.settings.cascade) {
        const auto shrink = int16_t((kSpanWeight << 15) / std::max(span, uint32_t(kQueryUnits)));
        const uint32_t total = kernel.tables(integers_.data(), shrink, padded_d, tables_.data());
        // A sum counts the weights of agreeing signs, so <weights, signs> = 2 sum - total.
        const float per_weight = unit * (32768 / kMeanMagnitude) / float(shrink);
        terms_.per_sum = -2 * per_weight;
        unbiased_ = float(total) * per_weight;
    }
    if (plain_) {
        // The first pass stays centred, and its margin also covers the plain estimator's own error.
        const Extent whole = kernel.subtract(query, 0, anchor, padded_d, centred);
        quantize(whole);
        const float own = context.settings.cascade_margin * gain * error * std::sqrt(whole.norm2);
        unbiased_ -= own;
        doubt_ += 2 * own;
    }
    per_level_dot_ = -unit / Codec::kLevelUnits;
}

// Whatever its norm, a residual reaches the limit only if it points close enough to the query. That
// rules out low sums, and leaves less of the query across the residual, where the signs err most.
void ListQuery::aim(float limit, float longest) {
    constexpr float kShade = 0.99999f; // keeps rounding from ruling out a code at the limit
    float needed2 = 0;
    if (!terms_.inner_product) {
        needed2 = 4 * (terms_.base * kShade - limit);
    } else if (limit < 0) {
        needed2 = (limit / longest) * (limit / longest) * kShade -
                  terms_.per_along * terms_.per_along;
    }
    const float needed = needed2 > 0 ? std::sqrt(needed2) : 0;
    const float cosine = needed < length_ ? needed / length_ : 1;
    const float variance = kVarianceAcross + (kVarianceAlong - kVarianceAcross) * cosine * cosine;
    terms_.constant = unbiased_ - margin_ * length_ * std::sqrt(variance);
    const float least = (needed + terms_.constant) / -terms_.per_sum - 1;
    terms_.least_sum = needed > 0 && least > 0 ? uint16_t(std::min(least, 65535.0f)) : 0;
}

float ListQuery::plain_cost(int64_t level_dot, const CodeScalars& scalars) const {
    const float factor = float(level_dot) * per_level_dot_ / scalars.input_scale();
    const float along = from_half(scalars.along);
    if (!terms_.inner_product) {
        return std::max(
                terms_.base + scalars.norm * (factor + 2 * along * anchor_norm_ + scalars.norm),
                0.0f);
    }
    const bool whole_anchor = scalars.form() == CodeScalars::kPaper;
    return scalars.norm * factor +
           terms_.per_along * (whole_anchor ? anchor_norm_ : scalars.norm * along);
}

} // namespace faiss_tq
