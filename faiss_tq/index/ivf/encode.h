// From vectors or codes to what is ready to enter a partition.
#pragma once

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// Encodes n checked vectors, for the lists in `assigned` or else for their nearest.
Encoded encode_codes(
        const Partition& partition, size_t n, const float* x, const faiss::idx_t* assigned);

/// The same in the form that the index keeps: as rows and postings if it has those.
Encoded encode_entries(
        const Partition& partition, size_t n, const float* x, const faiss::idx_t* assigned);

/// Takes n codes as `sa_encode` writes them.
Encoded parse_codes(const Partition& partition, size_t n, const uint8_t* standalone_codes);

/// Makes rows and postings of codes that are relative to the anchors of a store's lists.
void post_codes(const Partition& partition, const RowStore& store, int spill, Encoded& vectors);

/// Calls take(addition) with the codes and ids of some lists, a batch at a time.
void for_each_batch(
        const Codec& codec,
        const faiss::InvertedLists& lists,
        const std::function<void(Addition)>& take);

/// At most a batch of n vectors, from all over them.
std::vector<float> even_sample(const Codec& codec, size_t n, const float* x);

/// How well a sample of n checked vectors fits the centroids, as a baseline.
Drift measure_fit(const Partition& partition, size_t n, const float* x);

} // namespace faiss_tq
