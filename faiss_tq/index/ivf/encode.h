// From vectors to rows that are ready to enter a partition.
#pragma once

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// Encodes n checked vectors, for the lists in `assigned` or else for their nearest.
Rows encode_rows(
        const Partition& partition, size_t n, const float* x, const faiss::idx_t* assigned);

/// Takes n codes as `sa_encode` writes them.
Rows parse_rows(const Partition& partition, size_t n, const uint8_t* standalone_codes);

/// How well a sample of n checked vectors fits the centroids, as a baseline.
Drift measure_fit(const Partition& partition, size_t n, const float* x);

} // namespace faiss_tq
