#pragma once

#include <algorithm>
#include <cmath>

#include <faiss_tq/codec/Frame.h>
#include <faiss_tq/kernels/half.h>
#include <faiss_tq/scan/ScanContext.h>
#include <faiss_tq/store/Anchor.h>
#include <faiss_tq/store/Page.h>
#include <faiss_tq/store/PostingList.h>

namespace faiss_tq {

/** A query as the codes of one anchor see it.
 *
 * For any weight w, <q, r> = <q - w a, r> + w <a, r>. A code's bits estimate the first term and its
 * scalars give the second, so the best w is the one that makes q - w a short. The bits meet a frame
 * that is centred on the anchor's origin, and the code brings what the step from there to a adds.
 */
class AnchoredQuery {
 public:
    AnchoredQuery() = default;

    /// `frame_at(origin, weight)` gives the query's Frame there. `norm2` is the query's own.
    template <class FrameAt>
    AnchoredQuery(
            const ScanContext& context,
            const float* query,
            float norm2,
            const Anchor& anchor,
            const FrameAt& frame_at)
        : context_(&context), anchor_norm_(anchor.norm), offset2_(anchor.offset2) {
        if (context.codec.inner_product && anchor.point != nullptr) {
            project(context.kernel.dot(query, anchor.point, context.codec.layout.padded_d));
        }
        frame_ = &frame_at(anchor.origin, weight_);
        measure(query, norm2, anchor);
    }

    /// The same for an anchor of bytes, given the kernel's product of those with the frame.
    AnchoredQuery(
            const ScanContext& context,
            float norm2,
            const Anchor& anchor,
            const Frame& frame,
            int64_t byte_dot)
        : context_(&context), frame_(&frame), anchor_norm_(anchor.norm), offset2_(anchor.offset2) {
        measure_bytes(norm2, anchor, byte_dot);
    }

    const Frame& frame() const {
        return *frame_;
    }

    // The first pass, for a frame that has its tables. The terms are fitted to the codes that could
    // cost at most `limit`, and give a cost that a code is unlikely to go below.

    /// `longest` is that of the list's summary.
    BoundTerms page_terms(float limit, float longest, float margin) const;
    PostingScan posting_terms(float limit, const PostingList::Summary& summary, float margin) const;

    // The second pass.

    /// The paper's estimator meets the codes with the query as it is, in this frame.
    void use_plain(const Frame& uncentred) {
        frame_ = &uncentred;
        plain_ = true;
    }

    /// A code's cost, given the kernel's product of its levels with the frame's integers.
    float cost(int64_t level_dot, const CodeView& code) const {
        const CodeScalars& scalars = code.scalars;
        if (plain_) {
            return plain_cost(level_dot, scalars);
        }
        const float factor = this->factor(level_dot, code);
        if (context_->codec.inner_product) {
            return scalars.norm * (factor + from_half(scalars.along) * per_along_);
        }
        return std::max(base_ + scalars.norm * (factor + scalars.norm), 0.0f);
    }

    /// Whether rounding, of the query or of the code's scalars, outweighs the error of the bits. It
    /// does if the code nearly points the query's way, or if either lies far nearer to the anchor
    /// than to its origin.
    bool is_delicate(int64_t level_dot, const CodeView& code) const {
        const float factor = this->factor(level_dot, code);
        return !plain_ &&
               (factor * factor * context_->codec.fine_secant2() > cost_per_product2() * across2_ ||
                (offset2_ > 0 &&
                 across2_ * kNearAnchor < frame_->norm2 * from_origin2(code.scalars)));
    }
    /// How far rounding may have moved the cost of such a code.
    float rounding_bound(int64_t level_dot, const CodeView& code) const;
    /// Its cost in floats, for an anchor that is its own origin. `bytes` is the row-major code.
    float fine_cost(
            const float* query,
            const Anchor& anchor,
            int64_t level_dot,
            const uint8_t* bytes) const;

    /// The standard deviation of the exact cost about a code's `cost`.
    float deviation(float cost, const CodeScalars& scalars) const;

 private:
    static constexpr float kNearAnchor = 2000;

    void project(float product) {
        per_along_ = anchor_norm_ > 0 ? -product / anchor_norm_ : 0;
        weight_ = anchor_norm_ > 0 ? -per_along_ / anchor_norm_ : 1;
    }
    void measure(const float* query, float norm2, const Anchor& anchor);
    void measure_bytes(float norm2, const Anchor& anchor, int64_t byte_dot) {
        const float product = float(byte_dot) * frame_->step * anchor.step;
        norm2_ = norm2;
        if (context_->codec.inner_product) {
            project(product);
            across2_ = std::max(norm2 - per_along_ * per_along_, 0.0f);
        } else {
            base_ = across2_ = std::max(frame_->norm2 + anchor.offset2 - 2 * product, 0.0f);
        }
    }

    float cost_per_product2() const {
        return context_->codec.inner_product ? 1 : 4;
    }
    float per_level_dot() const {
        return frame_->step * context_->codec.cost_per_level_unit();
    }
    // What the cost falls by for a residual of unit length, negated.
    float factor(int64_t level_dot, const CodeView& code) const {
        return (float(level_dot) * per_level_dot() + weight_ * code.anchor_term) *
               code.scalars.ratio();
    }
    // About a vector's squared distance from the origin, over its squared residual.
    float from_origin2(const CodeScalars& scalars) const {
        const float along = from_half(scalars.along);
        return context_->codec.inner_product ? 1 + along * along
                                             : 1 + offset2_ / (scalars.norm * scalars.norm);
    }
    float needed2(float limit, float longest) const;
    float plain_margin(float length) const;
    float ratio_error() const;
    float plain_cost(int64_t level_dot, const CodeScalars& scalars) const;

    const ScanContext* context_ = nullptr;
    const Frame* frame_ = nullptr;
    float anchor_norm_ = 0, offset2_ = 0;
    float norm2_ = 0;     ///< |q|^2
    float weight_ = 1;    ///< w
    float across2_ = 0;   ///< |q - w a|^2
    float base_ = 0;      ///< the same under L2, and otherwise 0
    float per_along_ = 0; ///< under inner product, the query's component along a, negated
    bool plain_ = false;
};

} // namespace faiss_tq
