#pragma once

#include <cmath>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/kernels/Kernel.h>

namespace faiss_tq {

/// A query as the kernels see it: centred on an origin, rounded to integers, and then as tables for
/// the first pass. It keeps its memory from one query to the next.
class Frame {
 public:
    /// Rounds `query` less `weight` times `origin`.
    void set(
            const Kernel& kernel,
            size_t padded_d,
            const float* query,
            float weight,
            const float* origin);
    /// Makes the tables, unless that is done.
    void tabulate(const Kernel& kernel);

    float norm2 = 0; ///< of the centred query
    float step = 0;  ///< what one integer stands for
    /// With the `sum` of a first pass, <centred query, signs> = sum * per_sum + at_no_sum.
    float per_sum = 0, at_no_sum = 0;

    const int16_t* integers() const {
        return integers_.data();
    }
    const uint8_t* tables() const {
        return tables_.data();
    }

 private:
    uint32_t span_ = 0;
    bool tabulated_ = false;
    AlignedVector<int16_t> integers_;
    AlignedVector<uint8_t> tables_;
};

} // namespace faiss_tq
