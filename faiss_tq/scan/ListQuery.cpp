#include <faiss_tq/scan/ListQuery.h>

#include <cmath>

namespace faiss_tq {

namespace {

// E|x| for x ~ N(0, 1).
constexpr float kMeanMagnitude = 0.79788456f;
// sqrt(D / (1 - D)) for D = 1 - 2 / pi, the distortion of a sign.
constexpr float kSignError = 0.75551064f;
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

    // The cost falls by `times` for each unit of <q, r>.
    const float times = context.inner_product ? 1 : 2;
    float centred[kMaxDimension];
    Extent extent;
    if (!context.inner_product && !plain_) {
        extent = kernel.subtract(query, 1, anchor, padded_d, centred);
        terms_ = {extent.norm2, 1, 0, 0, 0};
    } else {
        const float anchor_norm = std::sqrt(kernel.dot(anchor, anchor, padded_d));
        const float base = context.exact_cost(query, anchor);
        float weight = plain_ ? 0 : -base / anchor_norm / anchor_norm;
        weight = std::isfinite(weight) ? weight : 0;
        extent = kernel.subtract(query, weight, anchor, padded_d, centred);
        const float per_cosine =
                (context.inner_product ? -weight : 2) * anchor_norm * CodeScalars::kCosineUnit;
        terms_ = {base, context.inner_product ? 0.0f : 1.0f, per_cosine, 0, 0};
    }

    const bool zero = !(extent.peak > kSmallestPeak);
    const uint32_t span = kernel.quantize(
            centred, zero ? 0 : kQueryUnits / extent.peak, padded_d, integers_.data());
    const float per_root_d = times / std::sqrt(float(context.codec.layout.d));
    const float unit = zero ? 0 : extent.peak / kQueryUnits * per_root_d;
    per_level_dot_ = -unit / Codec::kLevelUnits;
    if (!context.settings.cascade) {
        return;
    }

    const auto shrink = int16_t((kSpanWeight << 15) / std::max(span, uint32_t(kQueryUnits)));
    const uint32_t total = kernel.tables(integers_.data(), shrink, padded_d, tables_.data());
    // A sum counts the weights of agreeing signs, so <weights, signs> = 2 sum - total.
    const float per_weight = unit * (32768 / kMeanMagnitude) / float(shrink);
    const float deviation = std::sqrt(extent.norm2) * kSignError * per_root_d;
    terms_.per_sum = -2 * per_weight;
    terms_.constant = float(total) * per_weight - context.settings.cascade_margin * deviation;
}

} // namespace faiss_tq
