#include <faiss_tq/index/adaptive/upkeep.h>

#include <algorithm>
#include <cmath>

#include <faiss_tq/index/adaptive/Planner.h>
#include <faiss_tq/index/arguments.h>

namespace faiss_tq {

namespace {

// A residual this many times the usual size marks a misfit.
constexpr float kMisfit = 1.5f;

// Changes between two upkeeps. A quarter of the room for copies at most, so that all of an
// interval's arrivals can be held.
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

bool is_misfit(const IndexIVFTQ& index, size_t list_no, const float* rotated) {
    const std::vector<CellState>& cells = static_cast<TQInvertedLists*>(index.invlists)->cells;
    if (cells.empty() || index.adaptation.young) {
        return !cells.empty();
    }
    const float usual = std::max(cells[list_no].spread, float(index.drift.baseline));
    return index.codec->residual_size(rotated, cells[list_no].anchor.data()) > kMisfit * usual;
}

size_t rows_until_upkeep(const IndexIVFTQ& index) {
    const size_t due = interval(index), changes = index.adaptation.changes;
    return std::min(changes < due ? due - changes : due, batch_rows(*index.codec));
}

bool run_upkeep_if_due(IndexIVFTQ& index) {
    const size_t capacity = held_capacity(index.codec->layout);
    if (index.adaptation.changes < interval(index) || index.own_lists()->cells.empty()) {
        return false;
    }
    // Misfits get cells when they are about to run out of room, or are a good part of a small
    // index.
    const size_t held = index.adaptation.held.size();
    const bool many = held > std::max<size_t>(1024, size_t(index.ntotal) / 4);
    const bool release = held + capacity / 4 > capacity || (many && !index.adaptation.young);
    Plan plan = plan_upkeep(index, target_nlist(index), release);
    commit(index, plan);
    return true;
}

} // namespace faiss_tq
