#pragma once

#include <faiss/Index.h>

namespace faiss {

struct DistanceComputer {
    virtual void set_query(const float*) = 0;
    virtual float operator()(idx_t) = 0;
    virtual void distances_batch_4(
            idx_t a,
            idx_t b,
            idx_t c,
            idx_t d,
            float& to_a,
            float& to_b,
            float& to_c,
            float& to_d) {
        to_a = (*this)(a);
        to_b = (*this)(b);
        to_c = (*this)(c);
        to_d = (*this)(d);
    }
    virtual float symmetric_dis(idx_t, idx_t) = 0;
    virtual ~DistanceComputer() = default;
};

} // namespace faiss
