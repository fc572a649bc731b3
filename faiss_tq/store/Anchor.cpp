#include <faiss_tq/store/Anchor.h>

#include <algorithm>
#include <utility>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

// The error of a query's rounding grows with its distance from the origin. Up to this many times a
// list's spread, it widens the margin of the first pass by under a tenth.
constexpr float kFarthestOrigin = 12;
// Of the origins of tight groups, only the latest are tried.
constexpr size_t kOriginsTried = 256;

} // namespace

const float* Anchor::offset(size_t padded_d, float* scratch) const {
    if (point == nullptr) {
        active_kernel().widen(bytes, step, padded_d, scratch);
    } else if (origin != nullptr) {
        std::transform(point, point + padded_d, origin, scratch, std::minus<float>());
    }
    return point != nullptr && origin == nullptr ? point : scratch;
}

const float* Anchor::floats(size_t padded_d, float* scratch) const {
    if (point != nullptr) {
        return point;
    }
    offset(padded_d, scratch);
    if (origin != nullptr) {
        active_kernel().combine(1, scratch, 1, origin, padded_d);
    }
    return scratch;
}

void OwnedAnchor::measure(const Kernel& kernel, size_t padded_d) {
    alignas(kCacheLine) float scratch[kMaxDimension];
    norm = Anchor::at(view().floats(padded_d, scratch), kernel, padded_d).norm;
    const float* offset = view().offset(padded_d, scratch);
    offset2 = kernel.dot(offset, offset, padded_d);
}

AnchorMaker::AnchorMaker(
        const Kernel& kernel,
        bool inner_product,
        bool rounds,
        AlignedVector<float> mean,
        std::vector<SharedPoint> origins)
    : kernel_(kernel),
      inner_product_(inner_product),
      rounds_(rounds),
      mean_(std::make_shared<const AlignedVector<float>>(std::move(mean))),
      origins_(std::move(origins)) {}

float AnchorMaker::distance(const float* a, const float* b) const {
    return kernel_.distance(a, b, mean_->size());
}

SharedPoint AnchorMaker::origin_near(const float* point, float reach2) const {
    SharedPoint best;
    for (size_t i = origins_.size() - std::min(origins_.size(), kOriginsTried); i < origins_.size();
         i++) {
        if (const float gap = distance(point, origins_[i]->data()); gap < reach2) {
            best = origins_[i];
            reach2 = gap;
        }
    }
    return best;
}

// Under inner product a query is centred by its own projection on each anchor, which only the
// origin zero lets a posting make up for.
OwnedAnchor AnchorMaker::make(const float* point, float spread) {
    const size_t padded_d = mean_->size();
    const float reach2 = kFarthestOrigin * spread;
    OwnedAnchor anchor;
    bool shares = inner_product_ && kernel_.dot(point, point, padded_d) < reach2;
    if (!inner_product_) {
        if (distance(point, mean_->data()) < reach2) {
            anchor.origin = origin_near(mean_->data(), spread);
            if (!anchor.origin || distance(point, anchor.origin->data()) >= reach2) {
                anchor.origin = origins_.emplace_back(mean_);
            }
        } else {
            anchor.origin = origin_near(point, reach2);
        }
        shares = anchor.origin != nullptr;
    }
    if (shares && rounds_) {
        AlignedVector<float> offset(padded_d);
        std::vector<int16_t> rounded(padded_d);
        const float* origin = anchor.origin ? anchor.origin->data() : point;
        const float peak =
                kernel_.subtract(point, anchor.origin ? 1 : 0, origin, padded_d, offset.data())
                        .peak;
        anchor.step = std::max(peak / 127, 1e-30f);
        kernel_.quantize(offset.data(), 1 / anchor.step, padded_d, rounded.data());
        anchor.bytes.assign(rounded.begin(), rounded.end());
    } else {
        anchor.point = std::make_shared<const AlignedVector<float>>(point, point + padded_d);
    }
    if (!shares) {
        anchor.origin = origins_.emplace_back(anchor.point);
    }
    anchor.measure(kernel_, padded_d);
    return anchor;
}

bool AnchorMaker::misjudged(const Anchor& anchor, float spread) const {
    if (!anchor.is_own_origin()) {
        return anchor.offset2 > 2 * kFarthestOrigin * spread;
    }
    const float gap =
            inner_product_ ? anchor.norm * anchor.norm : distance(anchor.point, mean_->data());
    return 2 * gap < kFarthestOrigin * spread;
}

} // namespace faiss_tq
