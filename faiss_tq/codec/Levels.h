#pragma once

#include <vector>

namespace faiss_tq {

/// The positive half of a symmetric scalar quantizer of N(0, 1).
struct Levels {
    /// Magnitude i covers [edges[i], edges[i + 1]). The first edge is 0, the last is infinite.
    std::vector<double> edges;
    /// The mean of N(0, 1) between each two edges.
    std::vector<double> values;

    /// The mean squared error.
    double distortion() const;

    /// The Lloyd-Max quantizer of `nbits` bits. With `sign_refine`, each bin is cut in two at its
    /// level, which takes one more bit.
    Levels(int nbits, bool sign_refine);
};

} // namespace faiss_tq
