#include <faiss_tq/store/Posting.h>

#include <algorithm>
#include <cfloat>
#include <cmath>
#include <utility>

#include <faiss_tq/codec/Float4.h>

namespace faiss_tq {

namespace {

constexpr int kDroppedBits = 31 - kScaleBits;

uint32_t bits_of(float value) {
    return load<uint32_t>(reinterpret_cast<const uint8_t*>(&value));
}

float float_of(uint32_t bits) {
    return load<float>(reinterpret_cast<const uint8_t*>(&bits));
}

// Writes the signs of a residual as a code holds them, and returns their products with the residual
// and with an offset.
std::pair<float, float> take_signs(
        const CodeLayout& layout, const float* residual, const float* offset, uint8_t* signs) {
    using Bits4 = uint32_t __attribute__((vector_size(16)));
    constexpr Bits4 kLaneBits = {1, 2, 4, 8};
    Float4 sizes[2] = {}, offsets[2] = {};
    uint8_t packed[kMaxDimension / 8];
    for (size_t first = 0; first < layout.padded_d; first += 32) {
        Bits4 negatives = {};
        for (size_t i = 0; i < 8; i++) {
            const Float4 r = load4(residual + first + 4 * i), o = load4(offset + first + 4 * i);
            const auto negative = Bits4(r < 0);
            sizes[i % 2] += Float4(Bits4(r) ^ negative << 31);
            offsets[i % 2] += Float4(Bits4(o) ^ negative << 31);
            negatives |= negative & kLaneBits << 4 * uint32_t(i);
        }
        store(packed + first / 8, ~(negatives[0] | negatives[1] | negatives[2] | negatives[3]));
    }
    std::copy_n(packed, layout.sign_bytes, signs);
    signs[layout.sign_bytes - 1] &= 0xff >> (8 * layout.sign_bytes - layout.d);
    return {sum_of(sizes[0] + sizes[1]), sum_of(offsets[0] + offsets[1])};
}

} // namespace

uint32_t PostingScalars::word(float base) const {
    constexpr uint32_t kStep = 1 << kScaleBits;
    // A subnormal float is slow to multiply.
    const float wanted = std::abs(offset - base) < 2 * FLT_MIN ? -FLT_MIN : offset - base;
    const uint32_t bits = bits_of(wanted) / kStep * kStep | bits_of(scale) >> kDroppedBits;
    return float_of(bits) <= wanted ? bits : wanted > 0 ? bits - kStep : bits + kStep;
}

PostingScalars make_posting(
        const Kernel& kernel,
        const CodeLayout& layout,
        bool inner_product,
        const float* rotated,
        const Anchor& anchor,
        uint8_t* signs) {
    const size_t padded_d = layout.padded_d;
    alignas(kCacheLine) float residual[kMaxDimension], scratch[kMaxDimension];
    const float* point = anchor.floats(padded_d, scratch);
    const float inverse = inner_product && anchor.norm > 0 ? 1 / anchor.norm : 0;
    const float along = inner_product ? kernel.dot(rotated, point, padded_d) * inverse : 0;
    const float size =
            kernel.subtract(rotated, inner_product ? along * inverse : 1, point, padded_d, residual)
                    .norm2;

    const bool has_offset = inner_product && anchor.origin == nullptr;
    const float* offset = has_offset ? point : anchor.offset(padded_d, scratch);
    const auto [magnitudes, of_offset] = take_signs(layout, residual, offset, signs);
    // As in RaBitQ, this scale makes the estimate unbiased.
    const float exact = magnitudes > 0 ? (inner_product ? 1 : 2) * size / magnitudes : 0;
    const float scale =
            float_of((bits_of(exact) + (1 << (kDroppedBits - 1))) >> kDroppedBits << kDroppedBits);
    const float made_up = scale * of_offset;
    if (inner_product) {
        return {made_up * inverse - along, scale, std::sqrt(size + along * along)};
    }
    return {size + made_up, scale, 0};
}

} // namespace faiss_tq
