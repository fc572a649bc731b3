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

} // namespace faiss_tq
