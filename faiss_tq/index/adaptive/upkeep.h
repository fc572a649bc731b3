// What keeps a partition fresh. A frozen one has no cells, and its upkeep proposes nothing. The
// caller is writing.
#pragma once

#include <vector>

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// The number of lists that upkeep tends to.
size_t target_nlist(const Partition& partition);

/// A cell for each list, anchored at its centroid, as the codes of a frozen index are.
std::vector<CellState> cells_at_centroids(const Partition& partition);

/// Gives an adaptive index cells if it has none: those of its centroids, or else a single one.
void open_cells(Partition& partition);

/// Gives an empty IVFauto the lists that k-means finds for n checked vectors, if they are many, and
/// returns whether it did. Add those with no upkeep, and then call `measure_cells`.
bool found_lists(Partition& partition, size_t n, const float* x);
void measure_cells(Partition& partition);

/// Whether a rotated vector fits a list so badly that an exact copy of it should be held.
/// `residual` is its squared residual there.
bool is_misfit(const Partition& partition, size_t list_no, const float* rotated, float residual);

/// How many vectors may be added before `run_upkeep_if_due` should be called again.
size_t rows_until_upkeep(const Partition& partition);

/// Returns whether it ran. It plans while searches go on, and then commits, all or nothing.
/// A `paced` caller stops wherever `rows_until_upkeep` says. Upkeep then keeps to those places, so
/// that the size of the caller's batches does not matter.
bool run_upkeep_if_due(Partition& partition, bool paced = false);

} // namespace faiss_tq
