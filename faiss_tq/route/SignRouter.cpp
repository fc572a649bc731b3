#include <faiss_tq/route/SignRouter.h>

#include <algorithm>
#include <cmath>

#include <faiss_tq/codec/signs.h>
#include <faiss_tq/store/PostingList.h>

namespace faiss_tq {

namespace {

// Shares of the cascade's margin. A list that is passed over loses little, as a like one takes its
// place. The nearest is another matter: a stored vector must find itself there.
constexpr float kUsualShare = 0.4f, kNearestShare = 1.25f;

} // namespace

// Few signs tell too little, and bytes that stay in the cache are cheap.
bool SignRouter::pays(size_t d, size_t centroids) {
    return d >= 64 && centroids >= kTileCentroids && d * centroids >= size_t(1) << 17;
}

SignRouter::SignRouter(const CentroidView& centroids, size_t d)
    : centroids_(centroids),
      layout_(d, 1),
      mean_(centroids.mean()),
      anchor_(Anchor::at(mean_.data(), *centroids.kernel, mean_.size())),
      rounded_(centroids, mean_.data()),
      base_(centroids.inner_product ? -anchor_.norm : 0),
      blocks_(round_up(centroids.size, kBlockRows) / kBlockRows *
              posting_block_bytes(layout_.sign_bytes)) {
    const PostingPage all = PostingPage::at(layout_, blocks_.data(), 0, 0);
    std::vector<uint8_t> signs(layout_.sign_bytes);
    std::vector<float> scales;
    for (size_t c = 0; c < centroids.size; c++) {
        const PostingScalars scalars = make_posting(
                *centroids.kernel, layout_, centroids.inner_product, centroids[c], anchor_,
                signs.data());
        all.set(layout_.sign_bytes, c, signs.data(), 1, scalars.word(base_));
        scales.push_back(scalars.scale);
    }
    const auto middle = scales.begin() + std::ptrdiff_t(scales.size() / 2);
    std::nth_element(scales.begin(), middle, scales.end());
    usual_scale_ = *middle;
}

float SignRouter::prepare(const float* x, float margin, Ranking& ranking, PostingScan& scan) const {
    const Kernel& kernel = *centroids_.kernel;
    const bool inner_product = centroids_.inner_product;
    CentredQuery& centred = ranking.centred;
    Frame& frame = centred.frame;
    centred.product = inner_product ? kernel.dot(x, mean_.data(), layout_.padded_d) : 0;
    const float along = anchor_.norm > 0 ? centred.product / anchor_.norm : 0;
    centred.weight = inner_product && anchor_.norm > 0 ? along / anchor_.norm : 1;
    frame.set(kernel, layout_.padded_d, x, centred.weight, mean_.data());
    frame.tabulate(kernel);
    centred.norm = inner_product ? std::sqrt(frame.norm2 + along * along) : 0;
    const float whole =
            margin * kMeanMagnitude * std::sqrt(sign_variance(frame.norm2, 0, frame.norm2));
    scan = {frame.tables(),
            inner_product ? along * base_ : frame.norm2,
            inner_product ? along : 1,
            -frame.per_sum,
            -frame.at_no_sum - kUsualShare * whole,
            0,
            ranking.bounds(centroids_.size),
            nullptr,
            0};
    return (kNearestShare - kUsualShare) * whole * usual_scale_;
}

void SignRouter::rank(
        size_t n, const float* queries, Depth depth, float margin, Ranking* out) const {
    const size_t block_bytes = posting_block_bytes(layout_.sign_bytes);
    for (size_t done = 0; done < n; done += kQueryGroup) {
        const size_t count = std::min(kQueryGroup, n - done);
        const float* x = queries + done * layout_.padded_d;
        PostingScan scans[kQueryGroup];
        float leeways[kQueryGroup];
        for (size_t i = 0; i < count; i++) {
            leeways[i] = prepare(x + i * layout_.padded_d, margin, out[done + i], scans[i]);
        }
        for (size_t first = 0; first < centroids_.size; first += kPageRows) {
            const size_t at = first / kBlockRows * block_bytes;
            const uint8_t* ahead[kPageRows / kBlockRows];
            for (size_t block = 0; block < kPageRows / kBlockRows; block++) {
                ahead[block] = &blocks_[std::min(
                        at + (block + 4) * block_bytes, blocks_.size() - block_bytes)];
            }
            const size_t rows = std::min(kPageRows, centroids_.size - first);
            centroids_.kernel->scan_postings(
                    &blocks_[at], rows, layout_.sign_bytes, scans, count, ahead);
            std::for_each_n(scans, count, [&](PostingScan& scan) { scan.bounds += rows; });
        }
        for (size_t i = 0; i < count; i++) {
            out[done + i].start(
                    centroids_, depth.rough ? &rounded_ : nullptr, x + i * layout_.padded_d,
                    leeways[i], depth);
        }
    }
}

} // namespace faiss_tq
