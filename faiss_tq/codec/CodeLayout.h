// The bytes of one row-major code, for B stored bits a coordinate:
//
//   | signs           | magnitudes              | norm | cosine | gain |
//     ceil(d/8) bytes   ceil(d(B-1)/8) bytes      f32    i16      u16
//
// Signs and magnitudes are little-endian bit streams in coordinate order.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

namespace faiss_tq {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "codes are little-endian");

/// The first pass sums up to 255 for each 64 coordinates, in 16 bits.
constexpr size_t kMaxDimension = 16384;

constexpr size_t round_up(size_t n, size_t step) {
    return (n + step - 1) / step * step;
}

/// Reads a T at any alignment.
template <class T>
T load(const uint8_t* bytes) {
    T value;
    std::memcpy(&value, bytes, sizeof(T));
    return value;
}

/// What a code holds beside its bits. r is the residual, c the point it was taken from, rho is r
/// rotated and scaled to unit norm, and rho_hat is the vector of levels that stands for rho.
struct CodeScalars {
    float norm;     ///< |r|
    int16_t cosine; ///< <c, r> / (|c| |r|), in units of 1/32767
    uint16_t gain;  ///< low 13 bits: 1 / <rho, rho_hat>; top 3 bits: the input scale's number

    static constexpr float kCosineUnit = 1.0f / 32767;
    static constexpr int kRatioBits = 13;
    static constexpr float kRatioFloor = 0.5f;
    static constexpr float kRatioUnit = 1.0f / 2048;

    /// The factors that rho may be stretched by before it is quantized. The last number marks a
    /// vector of which an exact copy is held.
    static constexpr float kScales[8] = {1.0f, 0.965f, 1.035f, 0.93f, 1.07f, 0.895f, 1.105f, 1.0f};
    static constexpr int kHeld = 7;

    /// 1 / <rho, rho_hat>: the factor that makes an inner product with rho_hat unbiased.
    float ratio() const {
        return kRatioFloor + float(gain & ((1 << kRatioBits) - 1)) * kRatioUnit;
    }
    float input_scale() const {
        return kScales[gain >> kRatioBits];
    }
    bool held() const {
        return gain >> kRatioBits == kHeld;
    }
};
static_assert(sizeof(CodeScalars) == 8);

struct CodeLayout {
    size_t d;
    size_t padded_d; ///< the length of a rotated vector, whose tail is zero
    int magnitude_bits;
    size_t sign_bytes;
    size_t magnitude_bytes;
    size_t code_size;

    CodeLayout(size_t dimension, int stored_bits)
        : d(dimension),
          padded_d(round_up(d, 32)),
          magnitude_bits(stored_bits - 1),
          sign_bytes((d + 7) / 8),
          magnitude_bytes((d * magnitude_bits + 7) / 8),
          code_size(sign_bytes + magnitude_bytes + sizeof(CodeScalars)) {}

    CodeScalars scalars(const uint8_t* code) const {
        return load<CodeScalars>(code + sign_bytes + magnitude_bytes);
    }
    void set_scalars(uint8_t* code, const CodeScalars& scalars) const {
        std::memcpy(code + sign_bytes + magnitude_bytes, &scalars, sizeof(scalars));
    }
};

} // namespace faiss_tq
