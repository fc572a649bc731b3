// The bytes of one row-major code, for B stored bits a coordinate:
//
//   | signs           | magnitudes              | norm | along | gain |
//     ceil(d/8) bytes   ceil(d(B-1)/8) bytes      f32    f16     u16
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

template <class T>
void store(uint8_t* bytes, const T& value) {
    std::memcpy(bytes, &value, sizeof(T));
}

/** What a code holds beside its bits.
 *
 * The bits describe the residual r of a vector x, taken from an anchor c. rho is r rotated and
 * scaled to unit norm, and rho_hat is the vector of levels that stands for rho.
 */
struct CodeScalars {
    /// |r|. For inner product it is nudged by up to 1/2048, so that norm * along is exact.
    float norm;
    /// In binary16: the component along c, of r for L2 and of x for inner product, over `norm`.
    uint16_t along;
    /// The low 12 bits give `ratio()`, and the top 4 give `form()`.
    uint16_t gain;

    static constexpr int kRatioBits = 12;
    static constexpr float kRatioFloor = 0.5f;
    static constexpr float kRatioUnit = 1.0f / 2048;

    /// The paper's form: r = x - c, quantized as it is. In every other form, r is for inner product
    /// the part of x that is orthogonal to c, so the length of c does not matter.
    static constexpr int kPaper = 0;
    /// Form kFitted + i: rho is stretched by kScales[i] before it is quantized.
    static constexpr int kFitted = 1;
    static constexpr float kScales[8] = {1.0f, 0.96f, 1.04f, 0.92f, 1.08f, 0.88f, 1.12f, 1.16f};
    /// As kFitted, for a vector of which an exact copy is held.
    static constexpr int kHeld = 15;

    /// |r| / (norm <rho, rho_hat>): the factor that makes an inner product with rho_hat unbiased.
    float ratio() const {
        return kRatioFloor + float(gain % (1 << kRatioBits)) * kRatioUnit;
    }
    int form() const {
        return gain >> kRatioBits;
    }
    void set_form(int form) {
        gain = uint16_t(form << kRatioBits | gain % (1 << kRatioBits));
    }
    float input_scale() const {
        return form() >= kFitted && form() < kFitted + 8 ? kScales[form() - kFitted] : 1;
    }
    bool held() const {
        return form() == kHeld;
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
