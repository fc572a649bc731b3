#pragma once

#include <vector>

#include <faiss/impl/IDSelector.h>

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// The entries whose ids a selector picks, in the order that a Removal takes.
std::vector<Place> selected_places(const Partition& partition, const faiss::IDSelector& sel);

/// Leaves each of n ids only the entry that the direct map has for it.
Removal removal_of_repeats(const Partition& partition, size_t n, const faiss::idx_t* ids);

} // namespace faiss_tq
