// A query as the kernels see it: rounded to integers, and then as tables for the first pass.
#pragma once

#include <cmath>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/kernels/Kernel.h>

namespace faiss_tq {

/// A bound's factor is sum * per_sum + unbiased, less a margin.
struct SignTables {
    const uint8_t* bytes = nullptr;
    float per_sum = 0, unbiased = 0;
    float length = 0; ///< of the vector, in the units of that factor

    static size_t size(const CodeLayout& layout) {
        return layout.padded_d / 8 * kTableBytes;
    }

    /// The root of d times the deviation of the cosine that signs give, by the true cosine.
    static float deviation(float cosine) {
        // pi / 2 - 1 and (pi - 3) / 2, each with a little more for the rounding of the tables.
        constexpr float kVarianceAcross = 0.59f, kVarianceAlong = 0.09f;
        return std::sqrt(kVarianceAcross + (kVarianceAlong - kVarianceAcross) * cosine * cosine);
    }
};

class RoundedQuery {
 public:
    /// Writes `query` less `weight` anchors to `integers`, which must outlive this.
    RoundedQuery(
            const Kernel& kernel,
            const CodeLayout& layout,
            bool inner_product,
            const float* query,
            float weight,
            const float* anchor,
            int16_t* integers);

    float norm2;
    /// What the cost falls by for each integer, where a unit residual has a coordinate of one
    /// deviation.
    float unit;

    /// The most that the cost falls by for a unit residual.
    float length() const {
        return cost_per_product_ * std::sqrt(norm2);
    }

    /// `room` takes `SignTables::size` bytes.
    SignTables tabulate(uint8_t* room) const;

 private:
    const Kernel* kernel_;
    const int16_t* integers_;
    size_t padded_d_;
    float cost_per_product_;
    uint32_t span_;
};

} // namespace faiss_tq
