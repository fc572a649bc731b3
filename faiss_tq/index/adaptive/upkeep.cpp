#include <faiss_tq/index/adaptive/upkeep.h>

#include <algorithm>
#include <cmath>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/index/adaptive/Planner.h>
#include <faiss_tq/index/arguments.h>

namespace faiss_tq {

namespace {

// A residual this many times the usual size marks a misfit.
constexpr float kMisfit = 1.5f;
// Where residuals are nearly as long as their vectors, none can be that large. Then this many times
// is enough, if the anchor leaves this share of the vector.
constexpr float kLooseMisfit = 1.15f, kUnexplained = 0.9f;

// Changes between two chances of an upkeep. A quarter of the room for copies at most, so that all
// of an interval's arrivals can be held.
size_t interval(const IndexIVFTQ& index) {
    return std::clamp<size_t>(
            size_t(index.ntotal) / 4, 256, held_capacity(index.codec->layout) / 4);
}

} // namespace

size_t target_nlist(const IndexIVFTQ& index) {
    return std::max(index.adaptation.base_nlist, size_t(std::sqrt(double(index.ntotal))));
}

std::vector<CellState> cells_at_centroids(const IndexIVFTQ& index) {
    const auto current = index.centroids.confirm_all(index, *index.codec);
    std::vector<CellState> cells(index.nlist);
    for (size_t list_no = 0; list_no < index.nlist; list_no++) {
        const CodeList& list = index.own_lists()->lists[list_no];
        CellState& cell = cells[list_no];
        cell.anchor.assign((*current)[list_no], (*current)[list_no] + index.codec->layout.padded_d);
        for (size_t offset = 0; offset < list.size(); offset++) {
            const float norm = list.scalars(offset).norm;
            cell.spread += norm * norm / float(list.size());
        }
    }
    return cells;
}

void open_cells(IndexIVFTQ& index) {
    TQInvertedLists& lists = *index.own_lists();
    if (!lists.cells.empty()) {
        return;
    }
    const IndexLock::Committing committing(index.lock);
    if (!index.has_centroids()) {
        index.replace_centroids(1, index.codec->origin());
        lists.lists.erase(lists.lists.begin() + 1, lists.lists.end());
        lists.nlist = 1;
    }
    lists.cells = cells_at_centroids(index);
    index.adaptation.young = index.nlist == 1;
}

bool is_misfit(const IndexIVFTQ& index, size_t list_no, const float* rotated, float residual) {
    const std::vector<CellState>& cells = static_cast<TQInvertedLists*>(index.invlists)->cells;
    if (cells.empty() || index.adaptation.young) {
        return !cells.empty();
    }
    const float usual = std::max(cells[list_no].spread, float(index.drift.baseline));
    return residual > kMisfit * usual ||
           (residual > kLooseMisfit * usual &&
            residual > kUnexplained * dot(rotated, rotated, index.codec->layout.padded_d));
}

size_t rows_until_upkeep(const IndexIVFTQ& index) {
    const size_t step = interval(index);
    return std::min(step - index.adaptation.changes % step, batch_rows(*index.codec));
}

bool run_upkeep_if_due(IndexIVFTQ& index, bool paced) {
    const size_t capacity = held_capacity(index.codec->layout);
    const size_t step = interval(index), changes = index.adaptation.changes;
    if (changes < step || index.own_lists()->cells.empty()) {
        return false;
    }
    // Misfits get cells when they are about to run out of room, or are a good part of a small
    // index.
    const size_t held = index.adaptation.held.size();
    const bool many = held > std::max<size_t>(1024, size_t(index.ntotal) / 3);
    const bool release = held + capacity / 4 > capacity || (many && !index.adaptation.young);
    // Each upkeep touches every centroid, so a large index lets some chances pass.
    const size_t steps = std::clamp<size_t>(size_t(index.ntotal) / (32 * step), 1, 3);
    if (changes < steps * step && !(release && (!paced || changes % step == 0))) {
        return false;
    }
    Plan plan = plan_upkeep(index, target_nlist(index), release);
    commit(index, plan);
    return true;
}

} // namespace faiss_tq
