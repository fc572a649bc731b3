// What both kinds of index do with the arguments that they have in common.
#pragma once

#include <memory>

#include <faiss/Index.h>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/index/TQSettings.h>
#include <faiss_tq/scan/ScanContext.h>

namespace faiss_tq {

/// Throws for a dimension, a width or a metric that TQ does not take.
std::shared_ptr<const Codec> make_codec(
        faiss::idx_t d, int nbits, bool sign_refine, faiss::MetricType metric, uint64_t seed);

faiss::MetricType metric_of(const Codec& codec);

/// Throws if an index's public `d` or `metric_type` is no longer its codec's.
void check_unchanged(const faiss::Index& index, const Codec& codec);

/// The settings of one call, checked: those in `params` if it has any, or else the index's own.
ScanContext scan_context(
        const Codec& codec, const ScanSettings& own, const faiss::SearchParameters* params);

/// The recall target of one call, checked.
double target_of(const IVFSettings& own, const faiss::SearchParameters* params);

/// A count of vectors as a size. Throws if it is negative.
size_t checked_count(faiss::idx_t n);

/// Throws unless k is positive.
size_t checked_k(faiss::idx_t k);

inline Scaling scaling_of(const TQSettings& settings) {
    return settings.fit_scale ? Scaling::best : Scaling::paper;
}

/// How many vectors a long call takes at a time. It bounds the scratch memory, the wait for Ctrl-C
/// and the time for which searches are kept out.
size_t batch_rows(const Codec& codec);

} // namespace faiss_tq
