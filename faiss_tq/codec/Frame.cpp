#include <faiss_tq/codec/Frame.h>

#include <algorithm>

namespace faiss_tq {

namespace {

// What a span's weights may add up to, leaving room for each to round up by a half.
constexpr uint32_t kSpanWeight = 255 - kSumSpan / 2;
// A shorter query counts as zero: its scale would overflow.
constexpr float kSmallestPeak = 1e-30f;

} // namespace

void Frame::set(
        const Kernel& kernel,
        size_t padded_d,
        const float* query,
        float weight,
        const float* origin) {
    alignas(kCacheLine) float centred[kMaxDimension];
    integers_.resize(padded_d);
    const Extent extent = kernel.subtract(query, weight, origin, padded_d, centred);
    const bool zero = !(extent.peak > kSmallestPeak);
    span_ = kernel.quantize(
            centred, zero ? 0 : kQueryUnits / extent.peak, padded_d, integers_.data());
    norm2 = extent.norm2;
    step = zero ? 0 : extent.peak / kQueryUnits;
    tabulated_ = false;
}

void Frame::tabulate(const Kernel& kernel) {
    if (tabulated_) {
        return;
    }
    tables_.resize(integers_.size() / 8 * kTableBytes);
    const auto shrink = int16_t((kSpanWeight << 15) / std::max(span_, uint32_t(kQueryUnits)));
    const uint32_t total = kernel.tables(integers(), shrink, integers_.size(), tables_.data());
    // A sum counts the weights of agreeing signs, so <weights, signs> = 2 sum - total.
    const float per_weight = step * 32768 / float(shrink);
    per_sum = 2 * per_weight;
    at_no_sum = -float(total) * per_weight;
    tabulated_ = true;
}

} // namespace faiss_tq
