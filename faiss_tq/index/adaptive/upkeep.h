// What keeps a partition fresh. A frozen one has no states, and its upkeep proposes nothing. The
// caller is writing.
#pragma once

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// The number of lists that upkeep tends to.
size_t target_nlist(const Partition& partition);

/// Gives an empty IVFauto the lists that k-means finds for n checked vectors, if they are many, and
/// returns whether it did. Add those with no upkeep, and then call `measure_lists`.
bool create_lists(Partition& partition, size_t n, const float* x);

/// Whether a rotated vector fits a list so badly that an exact copy of it should be held.
/// `residual` is its squared residual there.
bool is_misfit(const Partition& partition, size_t list_no, const float* rotated, float residual);

/// How many vectors may be added before `run_upkeep_if_due` should be called again. Upkeep keeps to
/// those places, so that the size of a caller's batches does not matter.
size_t rows_until_upkeep(const Partition& partition);

/// Runs one bounded step for each so many changes. A step plans while searches go on, and then
/// commits. It looks for no Ctrl-C, and one that runs out of memory is left to the next call.
void run_upkeep_if_due(Partition& partition);

} // namespace faiss_tq
