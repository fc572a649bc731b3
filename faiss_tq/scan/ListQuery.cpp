#include <faiss_tq/scan/ListQuery.h>

#include <cmath>
#include <limits>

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
// Up to this cosine between a query and an anchor, shared tables widen the margin by under a sixth.
constexpr float kFarCosine = 0.5f;

// What the cost falls by for each unit of <q, r>.
float cost_per_product(const Codec& codec) {
    return codec.inner_product ? 1 : 2;
}

// The same, over the deviation of a unit residual's coordinate.
float gain(const Codec& codec) {
    return cost_per_product(codec) / std::sqrt(float(codec.layout.d));
}

} // namespace

Anchor::Anchor(const ScanContext& context, const float* point_in) : point(point_in) {
    if (context.codec.inner_product || context.settings.estimator == ESTIMATOR_PLAIN) {
        norm = std::sqrt(context.kernel.dot(point, point, context.codec.layout.padded_d));
    }
}

void ListQuery::prepare(
        const ScanContext& context,
        const float* query,
        const Anchor& anchor,
        SharedTables* shared) {
    const CodeLayout& layout = context.codec.layout;
    query_ = query;
    anchor_ = anchor;
    plain_ = context.settings.estimator == ESTIMATOR_PLAIN;
    terms_ = {context.codec.inner_product, 0, 0, 0, 0};
    if (terms_.inner_product && anchor.norm > 0) {
        terms_.per_along = -context.kernel.dot(query, anchor.point, layout.padded_d) / anchor.norm;
    }
    margin_ = context.settings.cascade_margin / std::sqrt(float(layout.d));
    // With 7 or 8 bits nearly every result is a true neighbour, so each one dropped costs recall.
    margin_ *= layout.magnitude_bits >= 6 ? 1.15f : 1;

    if (shared && std::abs(terms_.per_along) < kFarCosine * shared->query_norm) {
        if (!shared->tables.bytes) {
            shared->tables = tabulate(context, round(context, 0), shared->room);
        }
        tables_ = shared->tables;
        centred_ = false;
    } else {
        centre(context, context.settings.cascade);
    }
}

// Rounds the query less `weight` anchors into `integers_`.
ListQuery::Rounded ListQuery::round(const ScanContext& context, float weight) {
    const CodeLayout& layout = context.codec.layout;
    alignas(kCacheLine) float centred[kMaxDimension];
    const Extent extent =
            context.kernel.subtract(query_, weight, anchor_.point, layout.padded_d, centred);
    const bool zero = !(extent.peak > kSmallestPeak);
    integers_.resize(layout.padded_d);
    const uint32_t span = context.kernel.quantize(
            centred, zero ? 0 : kQueryUnits / extent.peak, layout.padded_d, integers_.data());
    return {extent.norm2, zero ? 0 : extent.peak / kQueryUnits * gain(context.codec), span};
}

SignTables ListQuery::tabulate(
        const ScanContext& context, const Rounded& rounded, uint8_t* room) const {
    const auto shrink =
            int16_t((kSpanWeight << 15) / std::max(rounded.span, uint32_t(kQueryUnits)));
    const uint32_t total =
            context.kernel.tables(integers_.data(), shrink, context.codec.layout.padded_d, room);
    // A sum counts the weights of agreeing signs, so <weights, signs> = 2 sum - total.
    const float per_weight = rounded.unit * (32768 / kMeanMagnitude) / float(shrink);
    return {room, -2 * per_weight, float(total) * per_weight,
            cost_per_product(context.codec) * std::sqrt(rounded.norm2)};
}

void ListQuery::centre(const ScanContext& context, bool with_tables) {
    const CodeLayout& layout = context.codec.layout;
    const bool projects = terms_.inner_product && anchor_.norm > 0;
    weight_ = projects ? -terms_.per_along / anchor_.norm : 1;
    Rounded rounded = round(context, weight_);
    // The bits err by sine * sqrt(distortion / d), and the ratio by cosine * its deviation.
    constexpr float kRatioVariance = CodeScalars::kRatioUnit * CodeScalars::kRatioUnit / 12;
    const float tangent2 = kRatioVariance * float(layout.d) / context.codec.distortion();
    aligned_factor_ =
            plain_ ? std::numeric_limits<float>::infinity()
                   : cost_per_product(context.codec) * std::sqrt(rounded.norm2 / (1 + tangent2));
    terms_.base = terms_.inner_product ? 0 : rounded.norm2;
    if (with_tables) {
        own_tables_.resize(table_bytes(layout));
        tables_ = tabulate(context, rounded, own_tables_.data());
    }
    // Twice the first pass's margin: a few more exact scores cost little.
    const float error = kOneBitBound / float(2 << layout.magnitude_bits);
    error_bound_ =
            2 * margin_ * (cost_per_product(context.codec) * std::sqrt(rounded.norm2)) * error;
    if (plain_) {
        // The first pass stays centred, and its margin also covers the plain estimator's own error.
        rounded = round(context, 0);
        const float own = context.settings.cascade_margin * gain(context.codec) * error *
                          std::sqrt(rounded.norm2);
        tables_.unbiased -= own;
        error_bound_ += 2 * own;
    }
    per_level_dot_ = -rounded.unit / Codec::kLevelUnits;
    centred_ = true;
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
    const float cosine = needed < tables_.length ? needed / tables_.length : 1;
    const float variance = kVarianceAcross + (kVarianceAlong - kVarianceAcross) * cosine * cosine;
    terms_.per_sum = tables_.per_sum;
    terms_.constant = tables_.unbiased - margin_ * tables_.length * std::sqrt(variance);
    const float least = (needed + terms_.constant) / -terms_.per_sum - 1;
    terms_.least_sum = needed > 0 && least > 0 ? uint16_t(std::min(least, 65535.0f)) : 0;
}

float ListQuery::fine_cost(
        const ScanContext& context, int64_t level_dot, const Page& page, size_t row) const {
    alignas(kCacheLine) float centred[kMaxDimension];
    uint8_t code[kMaxDimension + sizeof(CodeScalars)];
    page.get(row, code);
    context.kernel.subtract(query_, weight_, anchor_.point, page.layout.padded_d, centred);
    const CodeScalars scalars = page.scalars(row);
    const double norm = scalars.norm, product = context.codec.fine_product(code, centred);
    const double fine = terms_.inner_product
                                ? norm * from_half(scalars.along) * terms_.per_along - product
                                : std::max(terms_.base + norm * norm - 2 * product, 0.0);
    const float coarse = cost(level_dot, scalars), bound = rounding_bound(level_dot, scalars);
    return std::clamp(float(fine), coarse - bound, coarse + bound);
}

float ListQuery::plain_cost(int64_t level_dot, const CodeScalars& scalars) const {
    const float factor = float(level_dot) * per_level_dot_ / scalars.input_scale();
    const float along = from_half(scalars.along);
    if (!terms_.inner_product) {
        return std::max(
                terms_.base + scalars.norm * (factor + 2 * along * anchor_.norm + scalars.norm),
                0.0f);
    }
    const bool whole_anchor = scalars.form() == CodeScalars::kPaper;
    return scalars.norm * factor +
           terms_.per_along * (whole_anchor ? anchor_.norm : scalars.norm * along);
}

} // namespace faiss_tq
