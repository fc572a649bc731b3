// Measures where an IVFauto's neighbours lie, for its Shape. The caller is writing.
#pragma once

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// Lets a shape's counts fade by the share of the index that has changed, and adds some of stored
/// vectors in their place.
void survey_index(const Partition& partition, size_t changes, Shape& shape);

/// The counts of n checked vectors that are still to come, by the index's centroids.
Shape survey_vectors(const Partition& partition, size_t n, const float* x);

} // namespace faiss_tq
