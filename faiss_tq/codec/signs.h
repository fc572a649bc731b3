// The signs of a residual, and how well they stand for it.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>

#include <faiss_tq/codec/Float4.h>

namespace faiss_tq {

/// E|x| for x ~ N(0, 1).
constexpr float kMeanMagnitude = 0.79788456f;

/// The variance of <u, r> as the signs of r give it, times d / |r|^2. `length2` is |u|^2, of which
/// `along2` lies along r. The tables were made from a vector whose squared length is `rounded2`.
inline float sign_variance(float length2, float along2, float rounded2) {
    // pi / 2 - 1 across the residual, and (pi - 3) / 2 along it.
    return 0.58f * length2 - 0.5f * along2 + 0.01f * rounded2;
}

/// Writes the signs of d coordinates as a code holds them. `x` is padded to a multiple of 8.
inline void pack_signs(const float* x, size_t d, uint8_t* signs) {
    using Int4 = int32_t __attribute__((vector_size(16)));
    constexpr Int4 kLowBits = {1, 2, 4, 8}, kHighBits = {16, 32, 64, 128};
    for (size_t i = 0; i < d; i += 8) {
        const Int4 bits = ((load4(x + i) >= 0) & kLowBits) | ((load4(x + i + 4) >= 0) & kHighBits);
        const int byte = (bits[0] | bits[2]) | (bits[1] | bits[3]);
        signs[i / 8] = uint8_t(i + 8 > d ? byte & ((1 << d % 8) - 1) : byte);
    }
}

} // namespace faiss_tq
