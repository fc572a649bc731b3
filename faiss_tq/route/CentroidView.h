#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <vector>

#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/cache_line.h>

namespace faiss_tq {

/// A view of rotated points to route to. Lower costs are nearer, as in the scan.
struct CentroidView {
    const Kernel* kernel = nullptr;
    size_t padded_d = 0;
    bool inner_product = false;
    size_t size = 0;
    const float* data = nullptr;
    const float* norms = nullptr; ///< if they are known

    const float* operator[](size_t centroid) const {
        return data + centroid * padded_d;
    }

    float cost(const float* x, size_t centroid) const {
        return inner_product ? -kernel->dot(x, (*this)[centroid], padded_d)
                             : kernel->distance(x, (*this)[centroid], padded_d);
    }

    /// The same for n centroids.
    void costs(const float* x, const uint32_t* numbers, size_t n, float* out) const {
        constexpr size_t kAhead = 1024; // floats on their way from memory
        const size_t lead = std::max<size_t>(kAhead / padded_d, 1);
        for (size_t i = 0, fetched = 0; i < n; i++) {
            for (; fetched < std::min(n, i + lead + 1); fetched++) {
                prefetch((*this)[numbers[fetched]], std::min(padded_d, kAhead) * sizeof(float));
            }
            out[i] = cost(x, numbers[i]);
        }
    }

    float norm(const float* x) const {
        return std::sqrt(kernel->dot(x, x, padded_d));
    }

    float norm_of(size_t centroid) const {
        return norms ? norms[centroid] : norm((*this)[centroid]);
    }

    /// The least that a centroid as long as this one could cost. Under inner product, a cost less
    /// this stands for the squared distance: it is half of that where both have unit length.
    float floor(const float* x, size_t centroid) const {
        return inner_product ? -norm(x) * norm_of(centroid) : 0;
    }

    AlignedVector<float> mean() const {
        AlignedVector<float> sum(padded_d, 0.0f);
        const float share = 1 / float(size);
        for (size_t centroid = 0; centroid < size; centroid++) {
            for (size_t i = 0; i < padded_d; i++) {
                sum[i] += (*this)[centroid][i] * share;
            }
        }
        return sum;
    }
};

} // namespace faiss_tq
