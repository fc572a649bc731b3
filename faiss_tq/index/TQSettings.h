#pragma once

#include <cstdint>
#include <optional>

#include <faiss/IndexIVF.h>

#include <faiss_tq/scan/ScanSettings.h>

namespace faiss_tq {

constexpr uint64_t kDefaultSeed = 1234;

/// What a user may change on either kind of TQ index at any time. All of it is saved.
struct TQSettings : ScanSettings {
    /// Fit each code to its vector: try a few input scales and, for inner product, take from the
    /// vector only its projection on the centroid. False gives the paper's codes. One index may
    /// hold both kinds.
    bool fit_scale = true;
};

/// The same, for an IndexIVFTQ.
struct IVFSettings : TQSettings {
    /// Refresh at the end of an add, once this many vectors have come since the last one; 0 is
    /// never.
    size_t refresh_every = 0;
    /// Ids are positions, as in a flat index: removal shifts later ids down.
    bool positional_ids = false;
    /// The mean share of the true k nearest that a search should find, in place of nprobe; 0 is
    /// off.
    double recall_target = 0;
};

/// Replaces `cascade`, `cascade_margin`, `estimator` and `taper` for one call. IndexTQ takes it
/// too.
struct SearchParametersIVFTQ : faiss::SearchParametersIVF, ScanSettings {
    /// The index's own holds unless this is given.
    std::optional<double> recall_target;
};

} // namespace faiss_tq
