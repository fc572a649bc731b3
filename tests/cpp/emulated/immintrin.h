// Stands in for the compiler's <immintrin.h>, so that kernels/avx512.cpp runs on any processor.
// SIMDe supplies most intrinsics. Those that its 0.7.4 lacks follow Intel's definitions here.
#pragma once

#define SIMDE_NO_NATIVE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>

#undef __mmask16
#undef __mmask32
#define __mmask16 uint16_t
#define __mmask32 uint32_t

namespace emulated {

template <class T, class Register>
T lane(const Register& v, size_t i) {
    T value;
    std::memcpy(&value, reinterpret_cast<const char*>(&v) + i * sizeof(T), sizeof(T));
    return value;
}

/// The register whose lane i, of type T, is `element(i)`.
template <class Register, class T, class Element>
Register generate(Element element) {
    T lanes[sizeof(Register) / sizeof(T)];
    for (size_t i = 0; i < sizeof(Register) / sizeof(T); i++) {
        lanes[i] = T(element(i));
    }
    return lane<Register>(lanes, 0);
}

template <class From, class To, class Register>
auto convert(Register v) {
    using Result = std::conditional_t<std::is_same_v<To, float>, simde__m512, simde__m512i>;
    return generate<Result, To>([&](size_t i) { return lane<From>(v, i); });
}

template <class T>
T reduce_add(simde__m512i v) {
    std::make_unsigned_t<T> sum = 0;
    for (size_t i = 0; i < 64 / sizeof(T); i++) {
        sum += lane<decltype(sum)>(v, i);
    }
    return T(sum);
}

inline float reduce_max_ps(simde__m512 v) {
    float largest = lane<float>(v, 0);
    for (size_t i = 1; i < 16; i++) {
        largest = std::max(largest, lane<float>(v, i));
    }
    return largest;
}

inline simde__m512i cvtps_epi32(simde__m512 v) {
    return generate<simde__m512i, int32_t>([&](size_t i) { return std::lrint(lane<float>(v, i)); });
}

inline simde__m512 cvtph_ps(simde__m256i v) {
    return generate<simde__m512, float>([&](size_t i) {
        const int half = lane<uint16_t>(v, i), exponent = half >> 10 & 31, fraction = half & 1023;
        const float size = exponent == 31  ? (fraction == 0 ? INFINITY : NAN)
                           : exponent == 0 ? std::ldexp(float(fraction), -24)
                                           : std::ldexp(float(1024 + fraction), exponent - 25);
        return half >> 15 ? -size : size;
    });
}

inline simde__m256 extractf32x8_ps(simde__m512 v, int half) {
    return lane<simde__m256>(v, size_t(half));
}

inline simde__m512 maskz_loadu_ps(uint16_t mask, const void* p) {
    return generate<simde__m512, float>([&](size_t i) {
        return mask >> i & 1 ? lane<float>(*static_cast<const char*>(p), i) : 0.0f;
    });
}

inline uint32_t cmpgt_epi16_mask(simde__m512i a, simde__m512i b) {
    uint32_t mask = 0;
    for (size_t i = 0; i < 32; i++) {
        mask |= uint32_t(lane<int16_t>(a, i) > lane<int16_t>(b, i)) << i;
    }
    return mask;
}

inline uint32_t cmpge_epu16_mask(simde__m512i a, simde__m512i b) {
    uint32_t mask = 0;
    for (size_t i = 0; i < 32; i++) {
        mask |= uint32_t(lane<uint16_t>(a, i) >= lane<uint16_t>(b, i)) << i;
    }
    return mask;
}

} // namespace emulated

// SIMDe 0.7.4 gives this alias four arguments.
#undef _mm512_madd_epi16
#define _mm512_madd_epi16 simde_mm512_madd_epi16

#ifndef _mm512_cvtepu8_epi16
#define _mm512_cvtepu8_epi16 emulated::convert<uint8_t, uint16_t>
#endif
#ifndef _mm512_cvtepi8_epi16
#define _mm512_cvtepi8_epi16 emulated::convert<int8_t, int16_t>
#endif
#ifndef _mm512_cvtepi16_epi32
#define _mm512_cvtepi16_epi32 emulated::convert<int16_t, int32_t>
#endif
#ifndef _mm512_cvtepu16_epi32
#define _mm512_cvtepu16_epi32 emulated::convert<uint16_t, uint32_t>
#endif
#ifndef _mm512_cvtepi32_epi64
#define _mm512_cvtepi32_epi64 emulated::convert<int32_t, int64_t>
#endif
#ifndef _mm512_cvtepi32_ps
#define _mm512_cvtepi32_ps emulated::convert<int32_t, float>
#endif
#ifndef _mm512_cvtps_epi32
#define _mm512_cvtps_epi32 emulated::cvtps_epi32
#endif
#ifndef _mm512_cvtph_ps
#define _mm512_cvtph_ps emulated::cvtph_ps
#endif
#ifndef _mm512_reduce_add_epi32
#define _mm512_reduce_add_epi32 emulated::reduce_add<int32_t>
#endif
#ifndef _mm512_reduce_add_epi64
#define _mm512_reduce_add_epi64 emulated::reduce_add<int64_t>
#endif
#ifndef _mm512_reduce_max_ps
#define _mm512_reduce_max_ps emulated::reduce_max_ps
#endif
#ifndef _mm512_extractf32x8_ps
#define _mm512_extractf32x8_ps emulated::extractf32x8_ps
#endif
#ifndef _mm512_maskz_loadu_ps
#define _mm512_maskz_loadu_ps emulated::maskz_loadu_ps
#endif
#ifndef _mm512_cmpgt_epi16_mask
#define _mm512_cmpgt_epi16_mask emulated::cmpgt_epi16_mask
#endif
#ifndef _mm512_cmpge_epu16_mask
#define _mm512_cmpge_epu16_mask emulated::cmpge_epu16_mask
#endif
#ifndef _mm512_mask_cmp_ps_mask
#define _mm512_mask_cmp_ps_mask(k, a, b, op) uint16_t((k) & _mm512_cmp_ps_mask(a, b, op))
#endif
#ifndef _mm512_mask_slli_epi16
#define _mm512_mask_slli_epi16(src, k, a, n) _mm512_mask_mov_epi16(src, k, _mm512_slli_epi16(a, n))
#endif
#ifndef _mm512_mask_sub_epi16
#define _mm512_mask_sub_epi16(src, k, a, b) _mm512_mask_mov_epi16(src, k, _mm512_sub_epi16(a, b))
#endif
