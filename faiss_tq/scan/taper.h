#pragma once

#include <cstddef>

namespace faiss_tq {

/** How many of its k nearest lists a query probes under `ScanSettings::taper`.
 *
 * With D(r) the squared distance to the r-th nearest centroid, it is the last r for which
 *
 *     r (1 - D(1) / D(r))^2 <= k / 16.
 *
 * So a query with a few centroids far nearer than the rest stops early, and one with many at about
 * the same distance goes on to k.
 *
 * @param costs    of n centroids in any order, the k nearest among them; each is D plus a constant
 * @param nearest  D(1)
 * @param slack    by how much rounding may have stretched the gap between two costs
 */
size_t tapered_count(const float* costs, size_t n, size_t k, float nearest, float slack);

/// What stands for D under inner product: zero for a query that points the centroid's way, and half
/// the squared distance if both have unit length.
float angular_gap(const float* query, const float* centroid, size_t d);

} // namespace faiss_tq
