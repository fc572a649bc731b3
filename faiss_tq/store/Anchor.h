#pragma once

#include <cmath>
#include <memory>
#include <vector>

#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/kernels/Kernel.h>

namespace faiss_tq {

/** The rotated point that codes and postings are relative to. It is a view, and owns nothing.
 *
 * A query meets them centred on the anchor's *origin*, so anchors that share one also share the
 * query's rounding and its tables. An anchor of a tight group is its own origin.
 */
struct Anchor {
    const float* point = nullptr; ///< null if it is origin + step * bytes
    const int8_t* bytes = nullptr;
    const float* origin = nullptr; ///< null stands for zero
    float step = 0;
    float norm = 0;
    float offset2 = 0; ///< its squared distance from the origin

    /// An anchor that is its own origin.
    static Anchor at(const float* point, const Kernel& kernel, size_t padded_d) {
        return {point, nullptr, point, 0, std::sqrt(kernel.dot(point, point, padded_d)), 0};
    }

    bool is_own_origin() const {
        return point != nullptr && point == origin;
    }

    /// For one that has floats.
    Anchor as_own_origin() const {
        return {point, nullptr, point, 0, norm, 0};
    }

    /// Its floats, which are put in `scratch` if it has none.
    const float* floats(size_t padded_d, float* scratch) const;
    /// The same for the anchor less its origin.
    const float* offset(size_t padded_d, float* scratch) const;
};

using SharedPoint = std::shared_ptr<const AlignedVector<float>>;

/// An anchor with its memory.
struct OwnedAnchor {
    SharedPoint point, origin;
    std::vector<int8_t> bytes;
    float step = 0, norm = 0, offset2 = 0;

    /// Works out `norm` and `offset2` from the rest.
    void measure(const Kernel& kernel, size_t padded_d);

    Anchor view() const {
        return {point ? point->data() : nullptr,
                point ? nullptr : bytes.data(),
                origin ? origin->data() : nullptr,
                step,
                norm,
                offset2};
    }
};

/// Makes anchors, and gives each an origin that is near enough.
class AnchorMaker {
 public:
    /// @param rounds   whether an anchor may move a little, to take a byte a coordinate
    /// @param mean     of all centroids, which is the origin that it prefers
    /// @param origins  those in use
    AnchorMaker(
            const Kernel& kernel,
            bool inner_product,
            bool rounds,
            AlignedVector<float> mean,
            std::vector<SharedPoint> origins = {});

    /// `spread` is the mean squared residual of a vector there, if that is as long as the point.
    OwnedAnchor make(const float* point, float spread);

    /// Whether `make` would change its mind about sharing an origin, with some slack.
    bool misjudged(const Anchor& anchor, float spread) const;

 private:
    float distance(const float* a, const float* b) const;
    SharedPoint origin_near(const float* point, float reach2) const;

    const Kernel& kernel_;
    const bool inner_product_, rounds_;
    const SharedPoint mean_;
    std::vector<SharedPoint> origins_;
};

} // namespace faiss_tq
