#include <faiss_tq/scan/CodeScorer.h>

#include <limits>

namespace faiss_tq {

CodeScorer::CodeScorer(const ScanContext& context)
    : context_(context),
      rotated_(context.codec.layout.padded_d),
      one_row_(Page::bytes(context.codec.layout, 1) + kReadSlack) {}

void CodeScorer::set_query(const float* x) {
    accepted_ = false;
    if (context_.codec.accepts(x)) {
        context_.codec.rotate(x, rotated_.data());
        accepted_ = true;
        // A scorer is never without an anchor, even if its user forgets to set one.
        set_anchor(context_.codec.origin());
    }
}

void CodeScorer::set_anchor(const float* anchor) {
    if (accepted_) {
        query_.prepare_second_pass(
                context_, rotated_.data(), Anchor::at(anchor, context_.kernel, rotated_.size()));
    }
}

float CodeScorer::score(const Page& page, size_t row) const {
    if (!accepted_) {
        return context_.flip(std::numeric_limits<float>::infinity());
    }
    const RowBits bits = page.bits(row);
    int64_t dot;
    context_.kernel.level_dots(
            &bits, 1, query_.integers(), page.layout.padded_d, context_.codec.integer_levels(),
            page.layout.magnitude_bits, &dot);
    const CodeScalars scalars = page.scalars(row);
    return context_.flip(
            query_.rounding_bound(dot, scalars) > 0
                    ? query_.fine_cost(context_, dot, {bits, scalars})
                    : query_.cost(dot, scalars));
}

float CodeScorer::score(const uint8_t* code) const {
    const Page page(context_.codec.layout, one_row_.data(), 1);
    page.set(0, code);
    return score(page, 0);
}

} // namespace faiss_tq
