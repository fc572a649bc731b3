#include <faiss_tq/scan/CodeScorer.h>

#include <algorithm>
#include <limits>

namespace faiss_tq {

namespace {

constexpr size_t kLongestCode = kMaxDimension + sizeof(CodeScalars) + kReadSlack;

} // namespace

void CodeScorer::set_query(const ScanContext& context, const float* x) {
    set_rotated(context, nullptr);
    if (context.codec.accepts(x)) {
        rotated_.resize(context.codec.layout.padded_d);
        context.codec.rotate(x, rotated_.data());
        query_ = rotated_.data();
        // A scorer is never without an anchor, even if its user forgets to set one.
        set_anchor({context.codec.origin()});
    }
}

void CodeScorer::set_rotated(const ScanContext& context, const float* rotated) {
    context_ = &context;
    query_ = rotated;
}

void CodeScorer::set_anchor(const Anchor& anchor) {
    if (query_ == nullptr) {
        return;
    }
    const Kernel& kernel = context_->kernel;
    const size_t padded_d = context_->codec.layout.padded_d;
    point_.resize(padded_d);
    if (const float* floats = anchor.floats(padded_d, point_.data()); floats != point_.data()) {
        std::copy_n(floats, padded_d, point_.data());
    }
    anchor_ = Anchor::at(point_.data(), kernel, padded_d);
    auto centre = [&](const float* origin, float weight) -> const Frame& {
        centred_.set(kernel, padded_d, query_, weight, origin);
        return centred_;
    };
    anchored_ = {*context_, query_, kernel.dot(query_, query_, padded_d), anchor_, centre};
    if (context_->settings.estimator == ESTIMATOR_PLAIN) {
        uncentred_.set(kernel, padded_d, query_, 0, query_);
        anchored_.use_plain(uncentred_);
    }
}

float CodeScorer::cost(const uint8_t* code) const {
    return cost(
            {{code, 1, code + context_->codec.layout.sign_bytes},
             context_->codec.layout.scalars(code)});
}

float CodeScorer::cost(const CodeView& code) const {
    if (query_ == nullptr) {
        return std::numeric_limits<float>::infinity();
    }
    const Codec& codec = context_->codec;
    const CodeLayout& layout = codec.layout;
    uint8_t bytes[kLongestCode];
    code.get(layout, bytes);
    std::fill_n(bytes + layout.code_size, kReadSlack, uint8_t(0));
    const CodeView copy = {{bytes, 1, bytes + layout.sign_bytes}, code.scalars};
    int64_t dot;
    context_->kernel.level_dots(
            &copy.bits, 1, anchored_.frame().integers(), layout.padded_d, codec.integer_levels(),
            layout.magnitude_bits, &dot);
    return anchored_.is_delicate(dot, copy) ? anchored_.fine_cost(query_, anchor_, dot, bytes)
                                            : anchored_.cost(dot, copy);
}

} // namespace faiss_tq
