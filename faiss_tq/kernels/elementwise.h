// Kernel::widen and Kernel::combine. Compilers vectorise them for each kernel's instruction set.
#pragma once

#include <cstddef>
#include <cstdint>

namespace faiss_tq {
namespace {

struct Elementwise {
    static void widen(const int8_t* bytes, float step, size_t padded_d, float* out) {
        for (size_t i = 0; i < padded_d; i++) {
            out[i] = step * float(bytes[i]);
        }
    }

    static void combine(float keep, float* x, float weight, const float* y, size_t padded_d) {
        for (size_t i = 0; i < padded_d; i++) {
            x[i] = keep * x[i] + weight * y[i];
        }
    }
};

} // namespace
} // namespace faiss_tq
