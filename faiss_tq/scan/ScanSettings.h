#pragma once

namespace faiss_tq {

/// How the inner product of a query q and a residual r, taken from a centroid c, is estimated.
enum Estimator : int {
    /// Only the part of q that c does not explain meets the code, so errors grow with |q - c|.
    ESTIMATOR_CENTRED = 0,
    /// The paper's: all of q meets the code, so errors grow with |q|.
    ESTIMATOR_PLAIN = 1,
};

struct ScanSettings {
    /// Score with all bits only the codes whose signs leave them a chance.
    bool cascade = true;
    /// What is taken off a code's first estimate, in deviations of its error.
    float cascade_margin = 2.25f;
    Estimator estimator = ESTIMATOR_CENTRED;
    /// Let a query probe fewer than nprobe lists where its nearest centroids stand out.
    bool taper = false;

    /// Throws std::invalid_argument if a field is out of its range in index/settings_table.cpp.
    void check() const;
};

} // namespace faiss_tq
