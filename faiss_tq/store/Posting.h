// A posting is what the first pass reads of a vector x in one list: the signs s of its residual r
// from the list's anchor a, and two numbers. With o the anchor's origin, a query q costs about
//
//   |q - a|^2 + offset - scale <q - o, s>             under L2
//   <q, a / |a|> offset - scale <q - w o, s>          under inner product, w o being q along o
//
// That is the estimate of a query centred on a, as `offset` makes up for the step from o to a.
#pragma once

#include <cstdint>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/store/Anchor.h>

namespace faiss_tq {

struct PostingScalars {
    float offset, scale;
    float length; ///< of the vector under inner product, and otherwise 0

    /// The word of a block (Kernel.h), in a list whose offsets count from `base`. It rounds down,
    /// as a bound may.
    uint32_t word(float base) const;
};

/// Writes the signs of a rotated vector's posting, and returns the rest.
PostingScalars make_posting(
        const Kernel& kernel,
        const CodeLayout& layout,
        bool inner_product,
        const float* rotated,
        const Anchor& anchor,
        uint8_t* signs);

} // namespace faiss_tq
