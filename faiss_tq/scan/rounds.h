#pragma once

#include <cstddef>

namespace faiss_tq {

/** Where the round of probes that ends at rank `end` begins.
 *
 * A query visits its nearest list, then the next three if many follow, then the rest. The early
 * rounds set a limit that spares the later ones most of their second pass, and within a round the
 * order is free, so that a batch can go list by list.
 */
constexpr size_t round_begin(size_t end) {
    return end > 8 ? 4 : end > 1 ? 1 : 0;
}

} // namespace faiss_tq
