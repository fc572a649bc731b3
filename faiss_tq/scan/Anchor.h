#pragma once

#include <cmath>

#include <faiss_tq/kernels/Kernel.h>

namespace faiss_tq {

/// The rotated point that a code is relative to.
struct Anchor {
    const float* point = nullptr;
    float norm = 0;

    static Anchor at(const float* point, const Kernel& kernel, size_t padded_d) {
        return {point, std::sqrt(kernel.dot(point, point, padded_d))};
    }
};

/// A query's inner product with a point, if routing has worked it out.
struct KnownProduct {
    const float* point = nullptr;
    float value = 0;
};

} // namespace faiss_tq
