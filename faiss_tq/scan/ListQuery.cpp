#include <faiss_tq/scan/ListQuery.h>

#include <cmath>

namespace faiss_tq {

namespace {

// E|x| for x ~ N(0, 1).
constexpr float kMeanMagnitude = 0.79788456f;
// sqrt(D / (1 - D)) for D = 1 - 2 / pi, the distortion of a sign.
constexpr float kSignError = 0.75551064f;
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
    float centred[kMaxDimension], unit = 0;
    auto quantize = [&](const Extent& extent) {
        const bool zero = !(extent.peak > kSmallestPeak);
        unit = zero ? 0 : extent.peak / kQueryUnits * gain;
        return kernel.quantize(
                centred, zero ? 0 : kQueryUnits / extent.peak, padded_d, integers_.data());
    };
    const Extent extent = kernel.subtract(query, weight, anchor, padded_d, centred);
    terms_.base = inner_product ? 0 : extent.norm2;
    const uint32_t span = quantize(extent);

    const float margin = context.settings.cascade_margin * gain;
    if (context.settings.cascade) {
        const auto shrink = int16_t((kSpanWeight << 15) / std::max(span, uint32_t(kQueryUnits)));
        const uint32_t total = kernel.tables(integers_.data(), shrink, padded_d, tables_.data());
        // A sum counts the weights of agreeing signs, so <weights, signs> = 2 sum - total.
        const float per_weight = unit * (32768 / kMeanMagnitude) / float(shrink);
        terms_.per_sum = -2 * per_weight;
        terms_.constant = float(total) * per_weight - margin * kSignError * std::sqrt(extent.norm2);
    }
    if (plain_) {
        // The first pass stays centred, and its margin also covers the plain estimator's own error.
        const Extent whole = kernel.subtract(query, 0, anchor, padded_d, centred);
        quantize(whole);
        const float error = kOneBitBound / float(2 << context.codec.layout.magnitude_bits);
        terms_.constant -= margin * error * std::sqrt(whole.norm2);
    }
    per_level_dot_ = -unit / Codec::kLevelUnits;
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
