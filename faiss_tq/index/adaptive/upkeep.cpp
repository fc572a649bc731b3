#include <faiss_tq/index/adaptive/upkeep.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/index/adaptive/reassign.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/freed_memory.h>
#include <faiss_tq/index/ivf/spill.h>
#include <faiss_tq/index/kmeans/kmeans.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

// A residual this many times the usual size marks a misfit.
constexpr float kMisfit = 1.5f;
// The usual size is the list's own, up to this many times the index's. A list of unrelated groups
// is so loose that any stranger would seem to fit it.
constexpr float kLoosest = 3;
// Where residuals are nearly as long as their vectors, none can be that large. Then this many times
// is enough, if the anchor leaves this share of the vector.
constexpr float kLooseMisfit = 1.15f, kUnexplained = 0.9f;
// The spread of lists that were just fitted to the vectors that now come, so none is a misfit.
constexpr float kUnmeasured = std::numeric_limits<float>::max();
// What held vectors may add to the imbalance factor.
constexpr double kPileUp = 0.15;

// The lists of an IVFauto. With fewer vectors each, their fixed price would outweigh their codes.
size_t auto_nlist(size_t vectors) {
    return std::max<size_t>(std::min(size_t(4 * std::sqrt(double(vectors))), vectors / 64), 1);
}

void replace_lists(Partition& partition, std::vector<float> centroids) {
    const CodeLayout& layout = partition.codec.layout;
    Replacement empty;
    empty.nlist = centroids.size() / layout.d;
    empty.centroids = std::move(centroids);
    empty.contents = std::make_unique<TQInvertedLists>(*empty.nlist, layout, partition.spill());
    partition.commit(std::move(empty));
}

// Changes between two chances of an upkeep, all of which may land in one list. A quarter of the
// room for copies at most, so that all of an interval's arrivals can be held.
size_t interval(const Partition& partition) {
    return std::clamp<size_t>(
            size_t(partition.index.ntotal) / 12, 256, held_capacity(partition.codec.layout) / 4);
}

// Inflows are a moving average over about the last tenth of the index.
std::vector<CellState> with_arrivals_counted(std::vector<CellState> cells, size_t ntotal) {
    float arrivals = 0;
    for (const CellState& cell : cells) {
        arrivals += float(cell.arrivals);
    }
    const float pace = 1 / std::max({arrivals, float(ntotal) / 10, 1.0f});
    const float kept = std::max(0.0f, 1 - pace * arrivals);
    for (CellState& cell : cells) {
        cell.inflow = kept * cell.inflow + pace * float(std::exchange(cell.arrivals, 0));
    }
    return cells;
}

Census census_of(const Partition& partition, const std::vector<CellState>& cells) {
    Census census;
    for (size_t list_no = 0; list_no < cells.size(); list_no++) {
        const CellState& cell = cells[list_no];
        const size_t size = partition.own_lists()->lists[list_no].size();
        census.lists.push_back(
                {size, size + cell.peak > 0, cell.inflow, cell.changes, cell.misplaced});
    }
    census.target = target_nlist(partition);
    census.changes = std::min(partition.tally().changes, held_capacity(partition.codec.layout));
    return census;
}

// Whether the held vectors that crowd into a few lists make scans much longer.
bool held_pile_up(const Partition& partition) {
    const double usual = double(partition.index.ntotal) / double(partition.index.nlist);
    double excess = 0;
    for (const CodeList& list : partition.own_lists()->lists) {
        if (const auto size = double(list.size()); size > 2 * usual) {
            const double settled = size - double(held_entries(list).size());
            excess += size * size - settled * settled;
        }
    }
    return excess > kPileUp * usual * double(partition.index.ntotal);
}

void run_upkeep(Partition& partition, bool release) {
    std::vector<CellState> cells =
            with_arrivals_counted(partition.cells(), size_t(partition.index.ntotal));
    Census census = census_of(partition, cells);
    if (!partition.tally().holds_all_exactly && (release || held_pile_up(partition))) {
        census.waiting = partition.held().size();
    }
    const Policy policy;
    partition.commit(
            reassign({partition, std::move(cells), plan_upkeep(census, policy), policy, release}));
    try {
        census.lists = census_of(partition, partition.cells()).lists;
        if (const Plan plan = plan_tidying(census, policy); !plan.tidies.empty()) {
            partition.commit(reassign({partition, partition.cells(), plan, policy, false}));
        }
        restore_guests(partition);
    } catch (const std::bad_alloc&) {
        // Entries have moved, and the caller must hear of that. The next upkeep tries again.
    }
}

} // namespace

size_t target_nlist(const Partition& partition) {
    const IndexIVFTQ& index = partition.index;
    if (partition.tally().chooses_nlist) {
        return auto_nlist(size_t(index.ntotal));
    }
    const auto root = size_t(std::sqrt(double(index.ntotal)));
    return index.adaptive ? std::max(partition.tally().base_nlist, root) : index.nlist;
}

std::vector<CellState> cells_at_centroids(const Partition& partition) {
    const auto current = partition.all_centroids();
    std::vector<CellState> cells(partition.index.nlist);
    for (size_t list_no = 0; list_no < partition.index.nlist; list_no++) {
        const CodeList& list = partition.own_lists()->lists[list_no];
        CellState& cell = cells[list_no];
        cell.anchor =
                SharedAnchor((*current)[list_no], active_kernel(), partition.codec.layout.padded_d);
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
        replace_lists(partition, std::vector<float>(partition.codec.layout.d));
    }
    Replacement opened;
    opened.cells = cells_at_centroids(partition);
    opened.tally.emplace(partition.tally()).holds_all_exactly = partition.index.nlist == 1;
    partition.commit(std::move(opened));
}

bool found_lists(Partition& partition, size_t n, const float* x) {
    // Fewer are held exactly, and upkeep then draws their lists at no cost in precision.
    if (!partition.tally().chooses_nlist || partition.index.ntotal > 0 ||
        n < held_capacity(partition.codec.layout) / 4) {
        return false;
    }
    faiss::ClusteringParameters cp;
    cp.max_points_per_centroid = 128; // more gain little, and k-means holds a copy of them
    replace_lists(partition, fast_kmeans(cp, partition.codec, auto_nlist(n), n, x));
    return_freed_memory(n * partition.codec.layout.d * sizeof(float));
    Replacement opened;
    opened.cells = cells_at_centroids(partition);
    for (CellState& cell : *opened.cells) {
        cell.spread = kUnmeasured;
    }
    opened.tally.emplace(partition.tally()).holds_all_exactly = false;
    partition.commit(std::move(opened));
    return true;
}

void measure_cells(Partition& partition) {
    Replacement measured;
    measured.cells = cells_at_centroids(partition);
    measured.tally.emplace(partition.tally()).changes = 0;
    partition.commit(std::move(measured));
}

bool is_misfit(const Partition& partition, size_t list_no, const float* rotated, float residual) {
    const std::vector<CellState>& cells = partition.cells();
    if (cells.empty() || partition.tally().holds_all_exactly) {
        return !cells.empty();
    }
    const auto overall = float(partition.tally().drift.baseline);
    const float spread = cells[list_no].spread;
    const bool measured = overall > 0 && spread < kUnmeasured;
    const float usual = measured ? std::clamp(spread, overall, kLoosest * overall) : spread;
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
    run_upkeep(partition, release);
    return true;
}

} // namespace faiss_tq
