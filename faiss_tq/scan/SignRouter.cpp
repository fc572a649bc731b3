#include <faiss_tq/scan/SignRouter.h>

#include <algorithm>
#include <cmath>

#include <faiss_tq/codec/signs.h>
#include <faiss_tq/kernels/half.h>
#include <faiss_tq/scan/SignTables.h>

namespace faiss_tq {

namespace {

// Shares of the cascade's margin. A list that is passed over loses little, as a like one takes its
// place. The nearest is another matter: a stored vector must find itself there.
constexpr float kUsualShare = 0.4f, kNearestShare = 1.25f;

} // namespace

struct SignRouter::Query {
    AlignedVector<int16_t> integers;
    AlignedVector<uint8_t> tables;
    AlignedVector<float> bounds;
    BoundTerms terms;
    float doubt;
};

// Few signs tell too little, and bytes that stay in the cache are cheap.
bool SignRouter::pays(size_t d, size_t centres) {
    return d >= 64 && centres >= 2 * kTileCentres && d * centres >= size_t(1) << 17;
}

SignRouter::SignRouter(const Centres& centres, size_t d)
    : centres_(centres),
      layout_(d, 1),
      mean_(centres.mean()),
      mean_norm_(centres.norm(mean_.data())),
      pages_(round_up(centres.size, kPageRows) * layout_.code_size + kReadSlack) {
    std::vector<float> residual(layout_.padded_d), norms;
    std::vector<uint8_t> code(layout_.code_size);
    for (size_t c = 0; c < centres.size; c++) {
        const Kernel& kernel = *centres.kernel;
        const float norm = std::sqrt(
                kernel.subtract(centres[c], 1, mean_.data(), layout_.padded_d, residual.data())
                        .norm2);
        const float along = kernel.dot(residual.data(), mean_.data(), layout_.padded_d);
        pack_signs(residual.data(), d, code.data());
        layout_.set_scalars(
                code.data(),
                {norm,
                 norm > 0 && mean_norm_ > 0 ? to_half(along / mean_norm_ / norm) : uint16_t(0), 0});
        page(c / kPageRows * kPageRows).set(c % kPageRows, code.data());
        norms.push_back(norm);
    }
    const auto middle = norms.begin() + std::ptrdiff_t(norms.size() / 2);
    std::nth_element(norms.begin(), middle, norms.end());
    usual_norm_ = *middle;
}

Page SignRouter::page(size_t first) const {
    return {layout_, const_cast<uint8_t*>(&pages_[first * layout_.code_size]), kPageRows};
}

// Under inner product, <q, c> = <q, m> + <q - w m, c - m> + w <m, c - m>, as in ListQuery.
void SignRouter::prepare(const float* x, float margin, Query& query) const {
    const Kernel& kernel = *centres_.kernel;
    const bool inner_product = centres_.inner_product;
    const float product = inner_product ? kernel.dot(x, mean_.data(), layout_.padded_d) : 0;
    const float along = mean_norm_ > 0 ? product / mean_norm_ : 0;
    const float weight = inner_product && mean_norm_ > 0 ? along / mean_norm_ : 1;
    query.integers.resize(layout_.padded_d);
    query.tables.resize(SignTables::size(layout_));
    query.bounds.resize(round_up(centres_.size, kBlockRows));
    const RoundedQuery rounded(
            kernel, layout_, inner_product, x, weight, mean_.data(), query.integers.data());
    const SignTables tables = rounded.tabulate(query.tables.data());
    const float whole =
            margin * tables.length * SignTables::deviation(0) / std::sqrt(float(layout_.d));
    query.terms = {
            inner_product, inner_product ? -product : rounded.norm2, tables.per_sum,
            tables.unbiased - kUsualShare * whole, -along};
    query.doubt = (kNearestShare - kUsualShare) * whole * usual_norm_;
}

void SignRouter::rank(
        size_t n, const float* queries, Depth depth, float margin, Ranking* out) const {
    static thread_local Query kept[kQueryGroup];
    Query* const group = kept;
    const Kernel& kernel = *centres_.kernel;
    for (size_t done = 0; done < n; done += kQueryGroup) {
        const size_t count = std::min(kQueryGroup, n - done);
        const float* x = queries + done * layout_.padded_d;
        const uint8_t* tables[kQueryGroup];
        for (size_t i = 0; i < count; i++) {
            prepare(x + i * layout_.padded_d, margin, group[i]);
            tables[i] = group[i].tables.data();
        }
        for (size_t first = 0; first < centres_.size; first += kPageRows) {
            const Page codes = page(first);
            const size_t rows = std::min(kPageRows, centres_.size - first);
            alignas(kCacheLine) uint16_t sums[kQueryGroup][kPageRows];
            const uint8_t* ahead[kPageRows / kBlockRows];
            for (size_t block = 0; block < kPageRows / kBlockRows; block++) {
                ahead[block] = codes.signs + kPageRows * layout_.code_size +
                               block * kBlockRows * layout_.sign_bytes;
            }
            kernel.agreement(
                    codes.signs, (rows + kBlockRows - 1) / kBlockRows, layout_.sign_bytes, tables,
                    count, sums, ahead);
            for (size_t i = 0; i < count; i++) {
                kernel.bounds(
                        sums[i], codes.norms, codes.alongs, rows, group[i].terms, 0,
                        &group[i].bounds[first], 0, nullptr);
            }
        }
        for (size_t i = 0; i < count; i++) {
            out[done + i].start(
                    centres_, x + i * layout_.padded_d, group[i].bounds.data(), group[i].doubt,
                    depth);
        }
    }
}

} // namespace faiss_tq
