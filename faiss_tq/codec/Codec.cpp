#include <faiss_tq/codec/Codec.h>

#include <algorithm>
#include <cmath>
#include <stdexcept>
#include <utility>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/codec/Levels.h>
#include <faiss_tq/kernels/dispatch.h>
#include <faiss_tq/kernels/half.h>

namespace faiss_tq {

namespace {

constexpr float kGridEnd = 5.0f; // past the last edge of every width
constexpr size_t kCellsPerBin = 32;

std::string spell(int nbits, bool sign_refine) {
    return "TQ" + std::to_string(nbits) + (sign_refine ? "s" : "");
}

CodeLayout checked_layout(int64_t d, int nbits, bool sign_refine) {
    Codec::check(d, nbits, sign_refine);
    return CodeLayout(size_t(d), nbits + sign_refine);
}

float fine_tangent2(size_t d, float distortion) {
    // The bits err by sine * sqrt(distortion / d), and the ratio by cosine * its deviation.
    constexpr float kRatioVariance = CodeScalars::kRatioUnit * CodeScalars::kRatioUnit / 12;
    const float equal = kRatioVariance * float(d) / distortion;
    // Near-duplicates lie so close together that a fifth of the bits' error counts too.
    return std::max({equal, std::min(25 * equal, 0.1f), Codec::kClose * distortion});
}

// out = x - weight * y
void subtract(const float* x, float weight, const float* y, size_t n, float* out) {
    for (size_t i = 0; i < n; i++) {
        out[i] = x[i] - weight * y[i];
    }
}

// For each four bits of signs, their factors.
struct SignFactors {
    alignas(16) float factors[16][4] = {};
    constexpr SignFactors() {
        for (int i = 0; i < 16 * 4; i++) {
            factors[i / 4][i % 4] = i / 4 >> i % 4 & 1 ? 1 : -1;
        }
    }
};
constexpr SignFactors kSigns;

// Writes eight signed levels for each byte of signs.
template <int Bits>
void unpack_levels(const uint8_t* code, size_t sign_bytes, const float* levels, float* out) {
    for (size_t byte = 0; byte < sign_bytes; byte++) {
        // The scalars follow the magnitudes, so eight bytes are always there to read.
        const auto packed = load<uint64_t>(code + sign_bytes + byte * Bits);
        auto level = [&](int i) { return levels[packed >> i * Bits & ((1 << Bits) - 1)]; };
        const unsigned signs = code[byte];
        for (int i = 0; i < 8; i += 4, out += 4) {
            const Float4 four = {level(i), level(i + 1), level(i + 2), level(i + 3)};
            store4(out, four * load4(kSigns.factors[signs >> i & 15]));
        }
    }
}

} // namespace

void Codec::check(int64_t d, int nbits, bool sign_refine) {
    if (d < 1 || d > int64_t(kMaxDimension)) {
        throw std::invalid_argument(
                "dimension " + std::to_string(d) + " is out of range; TQ takes 1 to " +
                std::to_string(kMaxDimension));
    }
    if (nbits < 1) {
        throw std::invalid_argument(
                spell(nbits, sign_refine) + " has no Lloyd-Max bits; the fewest is 1. Use TQ1.");
    }
    if (nbits > 8 - sign_refine) {
        throw std::invalid_argument(
                spell(nbits, sign_refine) + " would store " +
                std::to_string(int64_t(nbits) + sign_refine) +
                " bits a coordinate; the most is 8. Use TQ8 or TQ7s.");
    }
}

Codec::Codec(
        int64_t d,
        int nbits_in,
        bool sign_refine_in,
        bool inner_product_in,
        uint64_t seed_in,
        Rotation::Steps steps)
    : nbits(nbits_in),
      sign_refine(sign_refine_in),
      inner_product(inner_product_in),
      seed(seed_in),
      layout(checked_layout(d, nbits, sign_refine)),
      rotation(layout.d, steps.empty() ? Rotation::draw(layout.d, seed) : std::move(steps)),
      integer_levels_(128, 0),
      origin_(layout.padded_d, 0.0f) {
    const Levels exact(nbits, sign_refine);
    distortion_ = float(exact.distortion());
    cost_per_level_unit_ = -cost_per_product() / std::sqrt(float(d)) / kLevelUnits;
    fine_secant2_ = 1 + fine_tangent2(layout.d, distortion_);
    for (size_t i = 0; i < exact.values.size(); i++) {
        integer_levels_[i] = int16_t(std::lround(exact.values[i] * kLevelUnits));
        levels_.push_back(float(integer_levels_[i]) / kLevelUnits);
        upper_edges_.push_back(float(exact.edges[i + 1]));
    }

    const size_t cells = kCellsPerBin * std::max<size_t>(levels_.size(), 8);
    cells_per_unit_ = float(cells) / kGridEnd;
    last_cell_ = float(cells - 1);
    auto bin_of = [&](float magnitude) {
        return std::upper_bound(upper_edges_.begin(), upper_edges_.end(), magnitude) -
               upper_edges_.begin();
    };
    for (size_t cell = 0; cell < cells; cell++) {
        // A little below the cell's lower end, so that rounding in cell_of cannot skip an edge.
        cell_bins_.push_back(uint8_t(bin_of((float(cell) - 0.01f) / cells_per_unit_)));
        for (float scale : CodeScalars::kScales) {
            const float middle = (float(cell) + 0.5f) / cells_per_unit_;
            cell_levels_.push_back(levels_[bin_of(middle * scale)] / scale);
        }
    }
}

std::string Codec::spelling() const {
    return spell(nbits, sign_refine);
}

void Codec::check_same(const Codec& other) const {
    auto describe = [](const Codec& codec) {
        return codec.spelling() + " of dimension " + std::to_string(codec.layout.d) +
               " with seed " + std::to_string(codec.seed) +
               (codec.inner_product ? " for inner product" : " for L2");
    };
    if (spelling() != other.spelling() || layout.d != other.layout.d ||
        inner_product != other.inner_product || rotation.steps() != other.rotation.steps()) {
        throw std::invalid_argument(
                "the codes differ in bits, dimension, rotation seed or metric: " + describe(*this) +
                " against " + describe(other));
    }
}

bool Codec::accepts(const float* x) const {
    return dot(x, x, layout.d) <= kMaxNorm * kMaxNorm;
}

bool Codec::accepts(const CodeScalars& scalars) {
    return scalars.norm >= 0 && scalars.norm <= 4 * kMaxNorm &&
           std::abs(from_half(scalars.along)) <= kLargestHalf;
}

void Codec::check_vectors(size_t n, const float* x) const {
    for (size_t i = 0; i < n; i++, x += layout.d) {
        if (!accepts(x)) {
            const bool finite =
                    std::all_of(x, x + layout.d, [](float v) { return std::isfinite(v); });
            throw std::invalid_argument(
                    "row " + std::to_string(i) +
                    (finite ? " has a norm above 1e18; scale the vectors down"
                            : " holds NaN or infinity; vectors must be finite"));
        }
    }
}

void Codec::check_codes(size_t n, const uint8_t* codes, size_t stride) const {
    for (size_t i = 0; i < n; i++) {
        if (!accepts(layout.scalars(codes + i * stride))) {
            throw std::invalid_argument(
                    "row " + std::to_string(i) + " is not a " + spelling() +
                    " code: its scalars are out of range");
        }
    }
}

void Codec::rotate(const float* x, float* rotated) const {
    rotation.apply(x, rotated);
    std::fill(rotated + layout.d, rotated + layout.padded_d, 0.0f);
}

inline size_t Codec::cell_of(float magnitude) const {
    return size_t(int(std::min(last_cell_, magnitude * cells_per_unit_)));
}

inline int Codec::quantize(float magnitude) const {
    const int bin = cell_bins_[cell_of(magnitude)];
    return bin + (magnitude >= upper_edges_[bin]);
}

// Tries all scales in one pass, a scale to a lane. It sums errors and not products, since at 8 bits
// the cosines differ by less than a float can tell.
int Codec::best_scale(const float* magnitudes) const {
    Float4 squares[2] = {}, along[2] = {};
    for (size_t i = 0; i < layout.d; i++) {
        const float* levels = &cell_levels_[8 * cell_of(magnitudes[i])];
        for (int half = 0; half < 2; half++) {
            const Float4 error = load4(levels + 4 * half) - magnitudes[i];
            squares[half] += error * error;
            along[half] += error * magnitudes[i];
        }
    }
    const float d = float(layout.d);
    auto squared_sine = [&](int s) {
        const float square = squares[s / 4][s % 4], parallel = along[s / 4][s % 4];
        return (square - parallel * parallel / d) / (d + 2 * parallel + square);
    };
    int best = 0;
    // A scale must win by more than rounding: with one level, all of them give the same code.
    float least = squared_sine(0) * 0.9999f - 1e-7f;
    for (int s = 1; s < 8; s++) {
        if (const float sine = squared_sine(s); sine < least) {
            least = sine;
            best = s;
        }
    }
    return best;
}

float Codec::anchor_weight(const float* rotated, const float* anchor) const {
    if (!inner_product) {
        return 1;
    }
    const float weight =
            dot(rotated, anchor, layout.padded_d) / dot(anchor, anchor, layout.padded_d);
    return std::isfinite(weight) ? weight : 0;
}

float Codec::residual_size(const float* rotated, const float* anchor) const {
    float residual[kMaxDimension];
    subtract(rotated, anchor_weight(rotated, anchor), anchor, layout.padded_d, residual);
    return dot(residual, residual, layout.padded_d);
}

// Writes the residual, and returns its `norm` and `along`, and its exact length.
std::pair<CodeScalars, float> Codec::take_anchor(
        const float* rotated, float weight, const float* anchor, float* residual) const {
    const size_t padded_d = layout.padded_d;
    subtract(rotated, weight, anchor, padded_d, residual);
    const float norm = std::sqrt(dot(residual, residual, padded_d));
    CodeScalars scalars = {norm, 0, 0};
    if (const float anchor_norm = std::sqrt(dot(anchor, anchor, padded_d)); anchor_norm > 0) {
        const float component =
                dot(anchor, inner_product ? rotated : residual, padded_d) / anchor_norm;
        scalars.along = to_half(component / norm);
        if (inner_product && scalars.along != 0) {
            scalars.norm = component / from_half(scalars.along);
        }
    }
    return {scalars, norm};
}

void Codec::encode(
        const float* rotated, const float* anchor, Scaling scaling, uint8_t* code) const {
    const size_t d = layout.d, padded_d = layout.padded_d;
    float residual[kMaxDimension], magnitudes[kMaxDimension];
    const float weight = scaling == Scaling::paper ? 1 : anchor_weight(rotated, anchor);
    auto [scalars, norm] = take_anchor(rotated, weight, anchor, residual);
    // In deviations: each coordinate of a rotated unit vector is close to N(0, 1/d).
    const float deviations = norm > 0 ? std::sqrt(float(d)) / norm : 0;
    for (size_t i = 0; i < padded_d; i++) {
        magnitudes[i] = std::abs(residual[i]) * deviations;
    }

    if (scaling == Scaling::best) {
        scalars.set_form(CodeScalars::kFitted + (norm > 0 ? best_scale(magnitudes) : 0));
    }
    const float scale = scalars.input_scale();

    // Eight coordinates fill one byte of signs and `bits` bytes of magnitudes. Each 8-byte store
    // spills into what follows, which is written later.
    const int bits = layout.magnitude_bits;
    float agreement = 0;
    for (size_t byte = 0; byte < layout.sign_bytes; byte++) {
        uint64_t signs = 0, packed = 0;
        float sum = 0;
        for (size_t i = std::min(d, 8 * byte + 8); i-- > 8 * byte;) {
            const int bin = quantize(magnitudes[i] * scale);
            sum += magnitudes[i] * levels_[bin];
            signs = signs << 1 | (residual[i] >= 0);
            packed = packed << bits | uint64_t(bin);
        }
        agreement += sum;
        code[byte] = uint8_t(signs);
        std::memcpy(code + layout.sign_bytes + byte * bits, &packed, sizeof(packed));
    }

    const float ratio = agreement > 0 ? float(d) / agreement * (norm / scalars.norm) : 1;
    scalars.gain |= uint16_t(
            std::clamp(
                    (ratio - CodeScalars::kRatioFloor) / CodeScalars::kRatioUnit + 0.5f, 0.0f,
                    float((1 << CodeScalars::kRatioBits) - 1)));
    layout.set_scalars(code, scalars);
}

void Codec::signed_levels(const uint8_t* code, float* out) const {
    static constexpr decltype(&unpack_levels<0>) kByBits[8] = {
            unpack_levels<0>, unpack_levels<1>, unpack_levels<2>, unpack_levels<3>,
            unpack_levels<4>, unpack_levels<5>, unpack_levels<6>, unpack_levels<7>};
    kByBits[layout.magnitude_bits](code, layout.sign_bytes, levels_.data(), out);
    std::fill(out + layout.d, out + layout.padded_d, 0.0f);
}

// The levels stand for r times |r| / <rho, rho_hat>. The scalars give that factor to 12 bits. With
// many bits a coordinate, |r| / |rho_hat| gives it better, as the angle between the two is known.
float Codec::fine_product(const uint8_t* code, const float* u, float closeness) const {
    float levels[kMaxDimension];
    signed_levels(code, levels);
    const CodeScalars scalars = layout.scalars(code);
    const double d = double(layout.d), unit = CodeScalars::kRatioUnit, stored = scalars.ratio();

    // |r| over `norm`, and the variance of the second estimate of the ratio, in relative terms.
    double length = 1;
    bool length_known = true;
    // A few large coordinates make the distortion of one code vary by about this much.
    double variance = distortion_ * distortion_ * 2 / d;
    if (inner_product && scalars.along != 0) {
        // Here `norm` is nudged. A unit vector's own component along the anchor tells by how much.
        const double along = double(scalars.norm) * from_half(scalars.along);
        const double if_unit = std::sqrt(1 - along * along) / scalars.norm;
        if (scalars.form() != CodeScalars::kPaper && std::abs(if_unit - 1) <= unit) {
            length = if_unit;
        } else {
            variance += unit * unit / 6;
            length_known = false;
        }
    }
    const double expected =
            length * std::sqrt(d / (dot(levels, levels, layout.padded_d) * (1 - distortion_)));
    const double rounding = unit * unit / 12, trust = rounding / (rounding + variance);
    const double likeliest = stored + std::clamp(trust * (expected - stored), -unit / 2, unit / 2);
    const double ratio = likeliest + (length_known ? closeness * (expected - likeliest) : 0);
    return float(dot(u, levels, layout.padded_d) * (scalars.norm * ratio / std::sqrt(d)));
}

void Codec::decode(const uint8_t* code, const float* anchor, float* rotated) const {
    signed_levels(code, rotated);
    from_levels(layout.scalars(code), anchor, rotated);
}

void Codec::from_levels(const CodeScalars& scalars, const float* anchor, float* rotated) const {
    // Three of `dot`, side by side: the levels' square, the anchor's, and their product.
    Float4 sums[3][2] = {};
    for (size_t i = 0; i < layout.padded_d; i += 8) {
        for (size_t half = 0; half < 2; half++) {
            const Float4 r = load4(rotated + i + 4 * half), a = load4(anchor + i + 4 * half);
            sums[0][half] += r * r;
            sums[1][half] += a * a;
            sums[2][half] += r * a;
        }
    }
    auto total = [&](size_t i) { return sum_of(sums[i][0] + sums[i][1]); };
    const float length = scalars.norm * std::sqrt(float(layout.d)) / (scalars.ratio() * total(0));
    float weight = 1;
    if (inner_product) {
        // The scalars give the component along the anchor exactly, so the bits' is taken out.
        weight = scalars.norm * from_half(scalars.along) / std::sqrt(total(1)) -
                 length * (total(2) / total(1));
        weight = std::isfinite(weight) ? weight : 0;
    }
    active_kernel().combine(length, rotated, weight, anchor, layout.padded_d);
}

void Codec::reconstruct(const uint8_t* code, const float* anchor, float* x) const {
    float rotated[kMaxDimension];
    decode(code, anchor, rotated);
    rotation.invert(rotated, x);
}

} // namespace faiss_tq
