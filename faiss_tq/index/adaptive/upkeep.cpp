#include <faiss_tq/index/adaptive/upkeep.h>

#include <algorithm>
#include <cmath>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/index/adaptive/Planner.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/ivf/spill.h>

namespace faiss_tq {

namespace {

// A residual this many times the usual size marks a misfit.
constexpr float kMisfit = 1.5f;
// Where residuals are nearly as long as their vectors, none can be that large. Then this many times
// is enough, if the anchor leaves this share of the vector.
constexpr float kLooseMisfit = 1.15f, kUnexplained = 0.9f;

// Changes between two chances of an upkeep. A quarter of the room for copies at most, so that all
// of an interval's arrivals can be held.
size_t interval(const Partition& partition) {
    return std::clamp<size_t>(
            size_t(partition.index.ntotal) / 4, 256, held_capacity(partition.codec.layout) / 4);
}

} // namespace

size_t target_nlist(const Partition& partition) {
    const IndexIVFTQ& index = partition.index;
    const auto root = size_t(std::sqrt(double(index.ntotal)));
    return index.adaptive ? std::max(partition.tally().base_nlist, root) : index.nlist;
}

std::vector<CellState> cells_at_centroids(const Partition& partition) {
    const auto current = partition.all_centroids();
    std::vector<CellState> cells(partition.index.nlist);
    for (size_t list_no = 0; list_no < partition.index.nlist; list_no++) {
        const CodeList& list = partition.own_lists()->lists[list_no];
        CellState& cell = cells[list_no];
        cell.anchor.assign(
                (*current)[list_no], (*current)[list_no] + partition.codec.layout.padded_d);
        for (size_t offset = 0; offset < list.size(); offset++) {
            const float norm = list.scalars(offset).norm;
            cell.spread += norm * norm / float(list.size());
        }
    }
    return cells;
}

void open_cells(Partition& partition) {
    if (!partition.index.adaptive || !partition.cells().empty()) {
        return;
    }
    if (!partition.has_centroids()) {
        Replacement one_list;
        one_list.nlist = 1;
        one_list.centroids.emplace(partition.codec.layout.d, 0.0f);
        one_list.contents =
                std::make_unique<TQInvertedLists>(1, partition.codec.layout, partition.spill());
        partition.commit(std::move(one_list));
    }
    Replacement opened;
    opened.cells = cells_at_centroids(partition);
    opened.tally.emplace(partition.tally()).holds_all_exactly = partition.index.nlist == 1;
    partition.commit(std::move(opened));
}

bool is_misfit(const Partition& partition, size_t list_no, const float* rotated, float residual) {
    const std::vector<CellState>& cells = partition.cells();
    if (cells.empty() || partition.tally().holds_all_exactly) {
        return !cells.empty();
    }
    const float usual = std::max(cells[list_no].spread, float(partition.tally().drift.baseline));
    return residual > kMisfit * usual ||
           (residual > kLooseMisfit * usual &&
            residual > kUnexplained * dot(rotated, rotated, partition.codec.layout.padded_d));
}

size_t rows_until_upkeep(const Partition& partition) {
    const size_t step = interval(partition), most = batch_rows(partition.codec);
    return partition.cells().empty() ? most
                                     : std::min(step - partition.tally().changes % step, most);
}

bool run_upkeep_if_due(Partition& partition, bool paced) {
    const size_t capacity = held_capacity(partition.codec.layout);
    const size_t step = interval(partition), changes = partition.tally().changes;
    if (changes < step || partition.cells().empty()) {
        return false;
    }
    // Misfits get cells when they are about to run out of room, or are a good part of a small
    // index.
    const size_t held = partition.held().size();
    const bool many = held > std::max<size_t>(1024, size_t(partition.index.ntotal) / 3);
    const bool release =
            held + capacity / 4 > capacity || (many && !partition.tally().holds_all_exactly);
    // Each upkeep touches every centroid, so a large index lets some chances pass.
    const size_t steps = std::clamp<size_t>(size_t(partition.index.ntotal) / (32 * step), 1, 3);
    if (changes < steps * step && !(release && (!paced || changes % step == 0))) {
        return false;
    }
    partition.commit(
            reshape_by(partition, plan_upkeep(partition, target_nlist(partition), release)));
    try {
        restore_guests(partition);
    } catch (const std::bad_alloc&) {
        // Entries have moved, and the caller must hear of that. The next upkeep tries again.
    }
    return true;
}

} // namespace faiss_tq
