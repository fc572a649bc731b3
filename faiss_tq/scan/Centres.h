#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <vector>

#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/cache_line.h>

namespace faiss_tq {

/// A view of rotated points to route to. Lower costs are nearer, as in the scan.
struct Centres {
    const Kernel* kernel = nullptr;
    size_t padded_d = 0;
    bool inner_product = false;
    size_t size = 0;
    const float* data = nullptr;

    const float* operator[](size_t centre) const {
        return data + centre * padded_d;
    }

    float cost(const float* x, size_t centre) const {
        return inner_product ? -kernel->dot(x, (*this)[centre], padded_d)
                             : kernel->distance(x, (*this)[centre], padded_d);
    }

    float norm(const float* x) const {
        return std::sqrt(kernel->dot(x, x, padded_d));
    }

    /// The least that a centre as long as this one could cost. Under inner product, a cost less
    /// this stands for the squared distance: it is half of that where both have unit length.
    float floor(const float* x, size_t centre) const {
        return inner_product ? -norm(x) * norm((*this)[centre]) : 0;
    }

    AlignedVector<float> mean() const {
        AlignedVector<float> sum(padded_d, 0.0f);
        const float share = 1 / float(size);
        for (size_t centre = 0; centre < size; centre++) {
            for (size_t i = 0; i < padded_d; i++) {
                sum[i] += (*this)[centre][i] * share;
            }
        }
        return sum;
    }
};

} // namespace faiss_tq
