#include <faiss_tq/route/RoundedCentroids.h>

#include <algorithm>

namespace faiss_tq {

RoundedCentroids::RoundedCentroids(const CentroidView& centroids, const float* mean)
    : centroids_(centroids), bytes_(centroids.size * centroids.padded_d) {
    const Kernel& kernel = *centroids.kernel;
    const size_t padded_d = centroids.padded_d;
    AlignedVector<float> centred(padded_d);
    AlignedVector<int16_t> rounded(padded_d);
    for (size_t c = 0; c < centroids.size; c++) {
        const Extent extent = kernel.subtract(centroids[c], 1, mean, padded_d, centred.data());
        const float step = std::max(extent.peak / 127, 1e-30f);
        kernel.quantize(centred.data(), 1 / step, padded_d, rounded.data());
        std::copy(rounded.begin(), rounded.end(), &bytes_[c * padded_d]);
        scalars_.push_back(
                {step, centroids.norm_of(c),
                 centroids.inner_product ? kernel.dot(mean, centred.data(), padded_d)
                                         : extent.norm2});
    }
}

void RoundedCentroids::costs(
        const float* query,
        const CentredQuery& centred,
        const uint32_t* numbers,
        size_t n,
        float* out) const {
    constexpr size_t kGroup = 8;
    constexpr float kRoundingDeviation = 0.2887f; // in steps
    const size_t padded_d = centroids_.padded_d;
    const Frame& frame = centred.frame;
    const bool inner_product = centroids_.inner_product;
    const float least_per_step =
            100 * (inner_product ? 1 : 2) * kRoundingDeviation * std::sqrt(frame.norm2);
    for (size_t first = 0, fetched = 0; first < n; first += kGroup) {
        for (; fetched < std::min(n, first + 2 * kGroup); fetched++) {
            prefetch(&bytes_[numbers[fetched] * padded_d], padded_d);
            prefetch(&scalars_[numbers[fetched]]);
        }
        const size_t count = std::min(kGroup, n - first);
        const int8_t* rows[kGroup];
        int64_t dots[kGroup];
        for (size_t i = 0; i < count; i++) {
            rows[i] = &bytes_[numbers[first + i] * padded_d];
        }
        centroids_.kernel->byte_dots(rows, count, frame.integers(), padded_d, dots);
        for (size_t i = 0; i < count; i++) {
            const auto [step, norm, term] = scalars_[numbers[first + i]];
            const float product = float(dots[i]) * frame.step * step;
            const float cost = inner_product ? -(centred.product + centred.weight * term + product)
                                             : frame.norm2 + term - 2 * product;
            out[first + i] = cost + centred.norm * norm >= least_per_step * step
                                     ? cost
                                     : centroids_.cost(query, numbers[first + i]);
        }
    }
}

} // namespace faiss_tq
