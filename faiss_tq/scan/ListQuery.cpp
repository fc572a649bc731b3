#include <faiss_tq/scan/ListQuery.h>

#include <cmath>
#include <limits>

namespace faiss_tq {

namespace {

// With B bits, the root of the distortion is under this over 2^B.
constexpr float kOneBitBound = 1.65f;
// Up to this cosine between a query and an anchor, shared tables widen the margin by under a sixth.
constexpr float kFarCosine = 0.5f;
// A vector shares a code's error up to this many times its square away.
constexpr float kClose = 3;

// The squared tangent between a query and a residual under which a code is scored in floats.
float fine_tangent2(const Codec& codec) {
    // The bits err by sine * sqrt(distortion / d), and the ratio by cosine * its deviation.
    constexpr float kRatioVariance = CodeScalars::kRatioUnit * CodeScalars::kRatioUnit / 12;
    const float equal = kRatioVariance * float(codec.layout.d) / codec.distortion();
    // Near-duplicates lie so close together that a fifth of the bits' error counts too.
    return std::max({equal, std::min(25 * equal, 0.1f), kClose * codec.distortion()});
}

// Estimates of tiny distances scatter about 0. Those under `knee` are bent towards it, since
// clamping them would lose their order.
double above_zero(double cost, double knee) {
    return cost >= knee ? cost : knee * knee / (2 * knee - cost);
}

} // namespace

void ListQuery::begin(
        const ScanContext& context,
        const float* query,
        const Anchor& anchor,
        KnownProduct product) {
    const CodeLayout& layout = context.codec.layout;
    query_ = query;
    anchor_ = anchor;
    plain_ = context.settings.estimator == ESTIMATOR_PLAIN;
    terms_ = {context.codec.inner_product, 0, 0, 0, 0};
    if (terms_.inner_product && anchor.norm > 0) {
        if (product.point != anchor.point) {
            product.value = context.kernel.dot(query, anchor.point, layout.padded_d);
        }
        terms_.per_along = -product.value / anchor.norm;
    }
    margin_ = context.settings.cascade_margin / std::sqrt(float(layout.d));
    // With 7 or 8 bits nearly every result is a true neighbour, so each one dropped costs recall.
    margin_ *= layout.magnitude_bits >= 6 ? 1.15f : 1;
}

void ListQuery::prepare(
        const ScanContext& context,
        const float* query,
        const Anchor& anchor,
        KnownProduct product,
        SharedTables* shared) {
    begin(context, query, anchor, product);
    if (shared && std::abs(terms_.per_along) < kFarCosine * shared->query_norm) {
        if (!shared->tables.bytes) {
            shared->tables = round(context, 0).tabulate(shared->room);
        }
        tables_ = shared->tables;
        centred_ = false;
    } else {
        centre(context, context.settings.cascade);
    }
}

// Rounds the query less `weight` anchors into `integers_`.
RoundedQuery ListQuery::round(const ScanContext& context, float weight) {
    const CodeLayout& layout = context.codec.layout;
    integers_.resize(layout.padded_d);
    return {context.kernel, layout,          context.codec.inner_product, query_, weight,
            anchor_.point,  integers_.data()};
}

void ListQuery::centre(const ScanContext& context, bool with_tables) {
    const CodeLayout& layout = context.codec.layout;
    const bool projects = terms_.inner_product && anchor_.norm > 0;
    weight_ = projects ? -terms_.per_along / anchor_.norm : 1;
    RoundedQuery rounded = round(context, weight_);
    const float tangent2 = fine_tangent2(context.codec);
    length_ = rounded.length();
    ratio_error_ = 2 * CodeScalars::kRatioUnit +
                   3 * context.codec.distortion() / std::sqrt(float(layout.d));
    aligned_factor_ =
            plain_ ? std::numeric_limits<float>::infinity() : length_ / std::sqrt(1 + tangent2);
    terms_.base = terms_.inner_product ? 0 : rounded.norm2;
    if (with_tables) {
        own_tables_.resize(SignTables::size(layout));
        tables_ = rounded.tabulate(own_tables_.data());
    }
    // Twice the first pass's margin: a few more exact scores cost little.
    const float error = kOneBitBound / float(2 << layout.magnitude_bits);
    error_bound_ = 2 * margin_ * rounded.length() * error;
    if (plain_) {
        // The first pass stays centred, and its margin also covers the plain estimator's own error.
        rounded = round(context, 0);
        plain_length_ = rounded.length();
        const float own = context.settings.cascade_margin * rounded.length() * error /
                          std::sqrt(float(layout.d));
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
    terms_.per_sum = tables_.per_sum;
    terms_.constant = tables_.unbiased - margin_ * tables_.length * SignTables::deviation(cosine);
    const float least = (needed + terms_.constant) / -terms_.per_sum - 1;
    terms_.least_sum = needed > 0 && least > 0 ? uint16_t(std::min(least, 65535.0f)) : 0;
}

float ListQuery::fine_cost(
        const ScanContext& context, int64_t level_dot, const CodeView& view) const {
    alignas(kCacheLine) float centred[kMaxDimension];
    uint8_t code[kMaxDimension + sizeof(CodeScalars)];
    view.get(context.codec.layout, code);
    context.kernel.subtract(query_, weight_, anchor_.point, context.codec.layout.padded_d, centred);
    const CodeScalars scalars = view.scalars;
    const float cosine = float(level_dot) * per_level_dot_ * scalars.ratio() / length_;
    const float tangent2 = std::max(1 / (cosine * cosine) - 1, 0.0f);
    const float closeness = std::max(1 - tangent2 / (kClose * context.codec.distortion()), 0.0f);
    const double norm = scalars.norm,
                 product = context.codec.fine_product(code, centred, closeness);
    const double fine = terms_.inner_product
                                ? norm * from_half(scalars.along) * terms_.per_along - product
                                : above_zero(
                                          terms_.base + norm * norm - 2 * product,
                                          norm * norm * ratio_error_ / 32);
    const float coarse = cost(level_dot, scalars), bound = rounding_bound(level_dot, scalars);
    return std::clamp(float(fine), coarse - bound, coarse + bound);
}

// Only the part of the query that lies across the residual meets the error of the bits.
float ListQuery::deviation(
        const ScanContext& context, float cost, const CodeScalars& scalars) const {
    const float distortion = context.codec.distortion();
    const float per_length =
            scalars.norm * std::sqrt(distortion / (1 - distortion) / float(context.codec.layout.d));
    if (plain_ || !(per_length > 0 && length_ > 0)) {
        return plain_ ? per_length * plain_length_ : 0;
    }
    const float factor = terms_.inner_product
                                 ? cost / scalars.norm - from_half(scalars.along) * terms_.per_along
                                 : (cost - terms_.base) / scalars.norm - scalars.norm;
    const float cosine = factor / length_;
    return per_length * length_ * std::sqrt(std::max(1 - cosine * cosine, distortion));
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
