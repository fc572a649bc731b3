#pragma once

#include <string>

#include <faiss/Index.h>

namespace faiss_tq {

/// faiss::index_factory, which also knows these spellings:
///
///     TQ<b>                 IndexTQ with b bits a coordinate, 1 to 8
///     TQ<b>s                the same and a sign bit, b from 1 to 7
///     IVF...,TQ<b>[s]       IndexIVFTQ, after any coarse quantizer
///     IVF<n>,TQ<b>[s]_adaptive
///
/// They nest in FAISS's transforms, id maps and refinements. Any other string goes to FAISS as it
/// is. The caller owns the result.
faiss::Index* index_factory(
        int d,
        const char* description,
        faiss::MetricType metric = faiss::METRIC_L2,
        bool own_invlists = true);

/// Whether a factory string holds a TQ spelling, good or bad. FAISS's ITQ and SQtq are not ours.
bool mentions_tq(const std::string& description);

} // namespace faiss_tq
