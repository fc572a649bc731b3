// Four floats in the compiler's portable vector type. Every target has 128-bit registers, and the
// order of operations is fixed, so the codec gives the same bytes everywhere.
#pragma once

#include <cstddef>
#include <cstring>

namespace faiss_tq {

using Float4 = float __attribute__((vector_size(16)));

inline Float4 load4(const float* x) {
    Float4 v;
    std::memcpy(&v, x, sizeof(v));
    return v;
}

inline void store4(float* x, Float4 v) {
    std::memcpy(x, &v, sizeof(v));
}

inline float sum_of(Float4 v) {
    return (v[0] + v[2]) + (v[1] + v[3]);
}

/// <x, y>, for any length.
inline float dot(const float* x, const float* y, size_t n) {
    Float4 even = {}, odd = {};
    size_t i = 0;
    for (; i + 8 <= n; i += 8) {
        even += load4(x + i) * load4(y + i);
        odd += load4(x + i + 4) * load4(y + i + 4);
    }
    float sum = sum_of(even + odd);
    for (; i < n; i++) {
        sum += x[i] * y[i];
    }
    return sum;
}

} // namespace faiss_tq
