#pragma once

#include <algorithm>
#include <cmath>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/cache_line.h>
#include <faiss_tq/kernels/half.h>
#include <faiss_tq/scan/Anchor.h>
#include <faiss_tq/scan/Page.h>
#include <faiss_tq/scan/ScanSettings.h>
#include <faiss_tq/scan/SignTables.h>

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

    /// Whether lists of orthogonal residuals may use SharedTables.
    bool can_share_tables() const {
        return codec.inner_product && settings.cascade && settings.estimator != ESTIMATOR_PLAIN;
    }

    /// A cost as FAISS reports it, and back.
    float flip(float value) const {
        return codec.inner_product ? 0 - value : value;
    }
};

/// The tables of an uncentred query, built by the first of its lists that can use them.
struct SharedTables {
    float query_norm;
    uint8_t* room; ///< for `SignTables::size`
    SignTables tables;
};

/** A query as one list's codes see it: the estimator.
 *
 * For any weight w, <q, r> = <q - w c, r> + w <c, r>. The code's bits estimate the first term and
 * its scalars give the second, so the best w is the one that makes q - w c short.
 *
 * Where r is orthogonal to c, w = 0 changes only the error. The first pass of a list that is far
 * from the query can then use shared tables, and the centring waits until a code survives it.
 */
class ListQuery {
 public:
    /// Makes ready for the first pass, if the cascade is on. `query` is rotated. Offer `shared`
    /// only under inner product, with the centred estimator, for orthogonal residuals.
    void prepare(
            const ScanContext& context,
            const float* query,
            const Anchor& anchor,
            KnownProduct product,
            SharedTables* shared);

    /// Makes ready for the second pass. Only a `prepare` with shared tables leaves this to do.
    void finish(const ScanContext& context) {
        if (!centred_) {
            centre(context, false);
        }
    }

    /// Makes ready for the second pass alone.
    void prepare_second_pass(const ScanContext& context, const float* query, const Anchor& anchor) {
        begin(context, query, anchor, {});
        centre(context, false);
    }

    const float* rotated() const {
        return query_;
    }
    const int16_t* integers() const {
        return integers_.data();
    }
    const uint8_t* tables() const {
        return tables_.bytes;
    }

    /// Fits `terms()` to the codes that could cost at most `limit`. For inner product, `longest` is
    /// that of the list's summary.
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

    /// How far `fine_cost` may lie from `cost`; 0 unless the code nearly points the query's way,
    /// where the rounding of its scalars and of the query would outweigh the error of its bits.
    float rounding_bound(int64_t level_dot, const CodeScalars& scalars) const {
        const float factor = std::abs(float(level_dot) * per_level_dot_ * scalars.ratio());
        return factor > aligned_factor_ ? scalars.norm * factor * ratio_error_ : 0;
    }

    /// The cost of a code whose `rounding_bound` is not 0.
    float fine_cost(const ScanContext& context, int64_t level_dot, const CodeView& view) const;

    /// How far the exact cost of a code is unlikely to lie below `cost`.
    float error_bound(const CodeScalars& scalars) const {
        return scalars.norm * error_bound_;
    }

    /// The standard deviation of the exact cost about a code's `cost`.
    float deviation(const ScanContext& context, float cost, const CodeScalars& scalars) const;

 private:
    void begin(
            const ScanContext& context,
            const float* query,
            const Anchor& anchor,
            KnownProduct product);
    RoundedQuery round(const ScanContext& context, float weight);
    void centre(const ScanContext& context, bool with_tables);
    float plain_cost(int64_t level_dot, const CodeScalars& scalars) const;

    const float* query_ = nullptr;
    Anchor anchor_;
    AlignedVector<int16_t> integers_;
    AlignedVector<uint8_t> own_tables_;
    SignTables tables_;
    BoundTerms terms_ = {};
    float per_level_dot_ = 0;
    float weight_ = 0;         ///< w
    float length_ = 0;         ///< of the centred query, in the units of a factor
    float ratio_error_ = 0;    ///< how far `fine_cost` may move a ratio
    float aligned_factor_ = 0; ///< above it, a code has a `rounding_bound`
    float margin_ = 0;         ///< the cascade's margin, over the root of d
    float error_bound_ = 0;    ///< for each unit of a code's norm
    float plain_length_ = 0;   ///< `length_` for the plain estimator, which does not centre
    bool plain_ = false;
    bool centred_ = false;
};

} // namespace faiss_tq
