#pragma once

#include <algorithm>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/cache_line.h>
#include <faiss_tq/kernels/half.h>
#include <faiss_tq/scan/ScanSettings.h>

namespace faiss_tq {

/// All that a scan needs beside its queries and codes.
struct ScanContext {
    const Codec& codec;
    const Kernel& kernel;
    ScanSettings settings;

    /// The cost of an exact vector. Inside the scan, lower is better: a cost is a squared distance
    /// or a negated inner product.
    float exact_cost(const float* query, const float* vector) const {
        const size_t padded_d = codec.layout.padded_d;
        return codec.inner_product ? -kernel.dot(query, vector, padded_d)
                                   : kernel.distance(query, vector, padded_d);
    }

    /// A cost as FAISS reports it, and back.
    float flip(float value) const {
        return codec.inner_product ? 0 - value : value;
    }
};

/** A query as one list's codes see it: the estimator.
 *
 * For any weight w, <q, r> = <q - w c, r> + w <c, r>. The code's bits estimate the first term and
 * its scalars give the second, so the best w is the one that makes q - w c short.
 */
class ListQuery {
 public:
    /// `query` and `anchor` are rotated. Builds first-pass tables if the cascade is on.
    void prepare(const ScanContext& context, const float* query, const float* anchor);

    const int16_t* integers() const {
        return integers_.data();
    }
    const uint8_t* tables() const {
        return tables_.data();
    }

    /// Fits `terms()` to the codes that could cost at most `limit`. For inner product, `longest` is
    /// the list's `CodeList::longest()`.
    void aim(float limit, float longest);

    /// Turns a first-pass sum into a cost that the code is unlikely to go below.
    const BoundTerms& terms() const {
        return terms_;
    }

    /// A code's cost, given the kernel's `level_dots` of it with `integers()`.
    float cost(int64_t level_dot, const CodeScalars& scalars) const {
        if (plain_) {
            return plain_cost(level_dot, scalars);
        }
        const float factor = float(level_dot) * per_level_dot_ * scalars.ratio();
        if (terms_.inner_product) {
            return scalars.norm * (factor + from_half(scalars.along) * terms_.per_along);
        }
        return std::max(terms_.base + scalars.norm * (factor + scalars.norm), 0.0f);
    }

    /// How far the exact cost of a code is unlikely to lie below `cost`.
    float doubt(const CodeScalars& scalars) const {
        return scalars.norm * doubt_;
    }

 private:
    float plain_cost(int64_t level_dot, const CodeScalars& scalars) const;

    AlignedVector<int16_t> integers_;
    AlignedVector<uint8_t> tables_;
    BoundTerms terms_ = {};
    float per_level_dot_ = 0;
    float unbiased_ = 0; ///< `terms_.constant` with no margin for the signs
    float length_ = 0;   ///< of the centred query, in the units of a bound's factor
    float margin_ = 0;   ///< the cascade's margin, over the root of d
    float doubt_ = 0;    ///< for each unit of a code's norm
    bool plain_ = false;
    float anchor_norm_ = 0; ///< not set for the centred L2 estimator, which has no use for it
};

} // namespace faiss_tq
