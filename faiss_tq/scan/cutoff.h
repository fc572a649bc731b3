#pragma once

#include <cstddef>
#include <vector>

namespace faiss_tq {

/** A value that at least k of the n values do not exceed, and not many more.
 *
 * It is about the k-th smallest of the minima of a few times k interleaved groups, which takes one
 * vectorised pass. NaN counts as the largest float, which is also the answer if k > n.
 */
float cutoff(const float* values, size_t n, size_t k, std::vector<float>& scratch);

struct Bracket {
    float below, above;
};

/// The least and the greatest of n values.
Bracket extremes(const float* values, size_t n);

size_t count_up_to(const float* values, size_t n, float limit);

/// Two values close to the k-th smallest of n, one at most and one at least as large. k is 1 to n.
Bracket bracket(const float* values, size_t n, size_t k);

} // namespace faiss_tq
