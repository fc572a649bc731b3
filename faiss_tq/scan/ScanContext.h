#pragma once

#include <cstddef>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/scan/ScanSettings.h>

namespace faiss_tq {

/// All that a scan needs beside its queries and codes. Inside the scan, lower is better: a *cost*
/// is a squared distance or a negated inner product.
struct ScanContext {
    const Codec& codec;
    const Kernel& kernel;
    ScanSettings settings;
    /// What the first pass takes off an estimate, in deviations. With 7 or 8 bits nearly every
    /// result is a true neighbour, so each one dropped costs recall.
    float margin = settings.cascade_margin * (codec.layout.magnitude_bits >= 6 ? 1.15f : 1);

    float exact_cost(const float* query, const float* vector) const {
        const size_t padded_d = codec.layout.padded_d;
        return codec.inner_product ? -kernel.dot(query, vector, padded_d)
                                   : kernel.distance(query, vector, padded_d);
    }

    /// A cost as FAISS reports it, and back.
    float flip(float value) const {
        return codec.inner_product ? 0 - value : value;
    }
};

struct ScanStats {
    size_t lists = 0;    ///< visits to lists that are not empty
    size_t codes = 0;    ///< codes or postings in those visits
    size_t rescored = 0; ///< codes scored with all their bits
    size_t updates = 0;  ///< hits that entered the results
};

} // namespace faiss_tq
