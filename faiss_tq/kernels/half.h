// IEEE binary16, for finite values.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>

namespace faiss_tq {

constexpr float kLargestHalf = 65504.0f;
constexpr float kSmallestHalf = 0x1p-14f; ///< the smallest normal one

inline float from_half(uint16_t half) {
    const uint32_t bits = uint32_t(half & 0x8000) << 16 | uint32_t(half & 0x7fff) << 13;
    float value;
    std::memcpy(&value, &bits, sizeof(value));
    return value * 0x1p112f;
}

/// Rounds to nearest. Larger magnitudes saturate, and smaller ones become zero.
inline uint16_t to_half(float value) {
    if (!(std::abs(value) >= kSmallestHalf)) {
        return 0;
    }
    const float shifted = std::fmin(std::abs(value), kLargestHalf) * 0x1p-112f;
    uint32_t bits;
    std::memcpy(&bits, &shifted, sizeof(bits));
    return uint16_t((bits + 0x1000) >> 13 | (value < 0 ? 0x8000 : 0));
}

} // namespace faiss_tq
