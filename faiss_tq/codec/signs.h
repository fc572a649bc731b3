#pragma once

#include <cstddef>
#include <cstdint>

#include <faiss_tq/codec/Float4.h>

namespace faiss_tq {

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
