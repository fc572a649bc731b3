// Gives a spilled or an adaptive index its rows. The caller is writing.
#pragma once

#include <limits>

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// The spread of a list that was just fitted to the vectors that now come, so none is a misfit.
constexpr float kUnmeasured = std::numeric_limits<float>::max();

/// A maker of anchors for an index's lists, which knows the origins that they have.
AnchorMaker anchor_maker(const Partition& partition, const Centroids& current, bool rounds);

/// Those that suit the codes in an index's pages.
std::vector<OwnedAnchor> anchors_of_codes(const Partition& partition);

/// For before n checked vectors come, which may be none. Nothing happens to a plain index, or to
/// one that has its rows.
void open_rows(Partition& partition, size_t n, const float* x);

/// The same for an empty index whose centroids were fitted to these vectors, or to ones like them.
/// Add them with no upkeep, and then call `measure_lists`.
void open_fitted_rows(Partition& partition, size_t n, const float* x);
void measure_lists(Partition& partition);

/// For rows that were made of the partition's pages, in their order. Of an id's several entries,
/// the direct map has the latest.
void prefer_latest(const Partition& partition, RowStore& store);

} // namespace faiss_tq
