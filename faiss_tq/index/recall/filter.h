// The choice between probing on under a selector, and scoring just what passes it.
#pragma once

#include <optional>
#include <vector>

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// The places that pass a selector, in order, if a query for k takes less time over those than by
/// probing. The choice depends on neither the queries nor their number.
std::optional<std::vector<Place>> places_to_score(
        const Partition& partition, const faiss::IDSelector& sel, const Efforts& efforts, size_t k);

} // namespace faiss_tq
