#include <faiss_tq/scan/SignTables.h>

#include <algorithm>

#include <faiss_tq/kernels/cache_line.h>

namespace faiss_tq {

namespace {

// E|x| for x ~ N(0, 1).
constexpr float kMeanMagnitude = 0.79788456f;
// What a span's weights may add up to, leaving room for each to round up by a half.
constexpr uint32_t kSpanWeight = 255 - kSumSpan / 2;
// A shorter query counts as zero: its scale would overflow.
constexpr float kSmallestPeak = 1e-30f;

} // namespace

RoundedQuery::RoundedQuery(
        const Kernel& kernel,
        const CodeLayout& layout,
        bool inner_product,
        const float* query,
        float weight,
        const float* anchor,
        int16_t* integers)
    : kernel_(&kernel),
      integers_(integers),
      padded_d_(layout.padded_d),
      cost_per_product_(inner_product ? 1 : 2) {
    alignas(kCacheLine) float centred[kMaxDimension];
    const Extent extent = kernel.subtract(query, weight, anchor, padded_d_, centred);
    const bool zero = !(extent.peak > kSmallestPeak);
    span_ = kernel.quantize(centred, zero ? 0 : kQueryUnits / extent.peak, padded_d_, integers);
    norm2 = extent.norm2;
    unit = zero ? 0 : extent.peak / kQueryUnits * (cost_per_product_ / std::sqrt(float(layout.d)));
}

SignTables RoundedQuery::tabulate(uint8_t* room) const {
    const auto shrink = int16_t((kSpanWeight << 15) / std::max(span_, uint32_t(kQueryUnits)));
    const uint32_t total = kernel_->tables(integers_, shrink, padded_d_, room);
    // A sum counts the weights of agreeing signs, so <weights, signs> = 2 sum - total.
    const float per_weight = unit * (32768 / kMeanMagnitude) / float(shrink);
    return {room, -2 * per_weight, float(total) * per_weight, length()};
}

} // namespace faiss_tq
