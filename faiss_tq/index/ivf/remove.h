#pragma once

#include <vector>

#include <faiss/impl/IDSelector.h>

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// The entries whose ids a selector picks, in the order that a Removal takes.
std::vector<Place> selected_places(const Partition& partition, const faiss::IDSelector& sel);

} // namespace faiss_tq
