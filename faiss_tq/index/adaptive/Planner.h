#pragma once

#include <faiss_tq/index/adaptive/Plan.h>

namespace faiss_tq {

/** Decides how an adaptive index's partition changes. It only reads the index.
 *
 * This is k-means run lazily: a list is read whole only after a good share of it has changed, so
 * the work for each added vector is bounded. Encoding a code again costs it precision for good, so
 * a code is left alone unless its list is dropped, or it gains clearly by a move or a new anchor.
 *
 * @param target   the number of lists to tend to
 * @param release  make cells for the held vectors, and encode them for good
 */
Plan plan_upkeep(const Partition& partition, size_t target, bool release);

} // namespace faiss_tq
