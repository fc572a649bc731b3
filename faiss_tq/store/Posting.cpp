#include <faiss_tq/store/Posting.h>

#include <algorithm>
#include <cfloat>

#include <faiss_tq/codec/signs.h>

namespace faiss_tq {

namespace {

constexpr int kDroppedBits = 31 - kScaleBits;

uint32_t bits_of(float value) {
    return load<uint32_t>(reinterpret_cast<const uint8_t*>(&value));
}

float float_of(uint32_t bits) {
    return load<float>(reinterpret_cast<const uint8_t*>(&bits));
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
    pack_signs(residual, layout.d, signs);

    const bool has_offset = inner_product && anchor.origin == nullptr;
    const float* offset = has_offset ? point : anchor.offset(padded_d, scratch);
    Float4 sizes[2] = {}, offsets[2] = {};
    for (size_t i = 0; i < padded_d; i += 8) {
        for (size_t half = 0; half < 2; half++) {
            const Float4 r = load4(residual + i + 4 * half), o = load4(offset + i + 4 * half);
            sizes[half] += r >= 0 ? r : -r;
            offsets[half] += r >= 0 ? o : -o;
        }
    }
    // As in RaBitQ, this scale makes the estimate unbiased.
    const float magnitudes = sum_of(sizes[0] + sizes[1]);
    const float exact = magnitudes > 0 ? (inner_product ? 1 : 2) * size / magnitudes : 0;
    const float scale =
            float_of((bits_of(exact) + (1 << (kDroppedBits - 1))) >> kDroppedBits << kDroppedBits);
    const float made_up = scale * sum_of(offsets[0] + offsets[1]);
    if (inner_product) {
        return {made_up * inverse - along, scale, std::sqrt(size + along * along)};
    }
    return {size + made_up, scale, 0};
}

} // namespace faiss_tq
