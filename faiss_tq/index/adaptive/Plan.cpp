#include <faiss_tq/index/adaptive/Plan.h>

#include <algorithm>
#include <numeric>
#include <utility>

#include <faiss_tq/index/ivf/entries.h>

namespace faiss_tq {

namespace {

// The cell behind each list afterwards. The last cell fills each gap, so few lists are renumbered.
std::vector<size_t> surviving_cells(const Plan& plan) {
    std::vector<size_t> order(plan.cells.size());
    std::iota(order.begin(), order.end(), 0);
    for (size_t i = order.size(); i-- > 0;) {
        if (plan.cells[i].dropped) {
            order[i] = order.back();
            order.pop_back();
        }
    }
    return order;
}

std::vector<float> new_centroids(
        const IndexIVFTQ& index, const Plan& plan, const std::vector<size_t>& order) {
    const CodeLayout& layout = index.codec->layout;
    std::vector<float> centroids(order.size() * layout.d);
    for (size_t i = 0; i < order.size(); i++) {
        if (plan.cells[order[i]].moved) {
            index.codec->rotation.invert(plan.centres[order[i]], &centroids[i * layout.d]);
        } else {
            index.quantizer->reconstruct(faiss::idx_t(order[i]), &centroids[i * layout.d]);
        }
    }
    return centroids;
}

// Makes room for each entry in its new list, while its old one is still there.
void reserve_moves(TQInvertedLists& lists, const Plan& plan) {
    std::vector<size_t> incoming(plan.cells.size(), 0);
    for (size_t list_no = 0; list_no < plan.departures.size(); list_no++) {
        const std::vector<uint32_t>& targets = plan.departures[list_no].targets;
        if (!targets.empty()) {
            lists.lists[list_no].reserve(lists.lists[list_no].size());
        }
        for (const uint32_t target : targets) {
            incoming[target] += target != list_no;
        }
    }
    while (lists.lists.size() < plan.cells.size()) {
        lists.lists.emplace_back(lists.pool);
    }
    for (size_t cell = 0; cell < plan.cells.size(); cell++) {
        if (incoming[cell] > 0) {
            lists.lists[cell].reserve(lists.lists[cell].size() + incoming[cell]);
        }
    }
}

// Appends come first: they leave every offset in the plan as it is.
void move_entries(IndexIVFTQ& index, TQInvertedLists& lists, const Plan& plan) {
    for (size_t list_no = 0; list_no < plan.departures.size(); list_no++) {
        const Plan::Departures& leaving = plan.departures[list_no];
        for (size_t i = 0; i < leaving.offsets.size(); i++) {
            const faiss::idx_t id = lists.lists[list_no].id(leaving.offsets[i]);
            const uint8_t* code = &leaving.codes[i * index.code_size];
            CodeList& target = lists.lists[leaving.targets[i]];
            if (leaving.targets[i] == list_no) {
                target.set(leaving.offsets[i], id, code);
            } else {
                record_place(index, id, leaving.targets[i], target.size());
                target.append(id, code);
            }
        }
    }
    for (size_t list_no = 0; list_no < plan.departures.size(); list_no++) {
        const Plan::Departures& leaving = plan.departures[list_no];
        for (size_t i = leaving.offsets.size(); i-- > 0;) {
            if (leaving.targets[i] != list_no) {
                cut_entry(index, list_no, leaving.offsets[i]);
            }
        }
    }
}

} // namespace

void commit(IndexIVFTQ& index, Plan& plan) {
    TQInvertedLists& lists = *index.own_lists();
    const std::vector<size_t> order = surviving_cells(plan);
    const bool reshaped = std::any_of(
            plan.cells.begin(), plan.cells.end(),
            [](const Plan::Cell& cell) { return cell.moved || cell.dropped; });
    const std::vector<float> centroids =
            reshaped ? new_centroids(index, plan, order) : std::vector<float>();
    std::vector<CellState> states;
    for (const size_t cell : order) {
        states.push_back(std::move(plan.cells[cell].state));
    }
    HeldVectors released;

    const IndexLock::Committing committing(index.lock);
    try {
        reserve_moves(lists, plan);
        if (reshaped) {
            index.replace_centroids(order.size(), centroids.data());
        }
    } catch (...) {
        lists.lists.erase(lists.lists.begin() + std::ptrdiff_t(lists.nlist), lists.lists.end());
        throw;
    }
    move_entries(index, lists, plan);

    double spread = 0, measured = 0;
    for (size_t list_no = 0; list_no < order.size(); list_no++) {
        CodeList& list = lists.lists[list_no];
        if (order[list_no] != list_no) {
            list = std::move(lists.lists[order[list_no]]);
            for (size_t offset = 0; !index.direct_map.no() && offset < list.size(); offset++) {
                record_place(index, list.id(offset), list_no, offset);
            }
        }
        states[list_no].peak = std::max(states[list_no].peak, uint32_t(list.size()));
        spread += double(states[list_no].spread) * double(list.size());
        measured += states[list_no].spread > 0 ? double(list.size()) : 0;
    }
    lists.lists.erase(lists.lists.begin() + std::ptrdiff_t(order.size()), lists.lists.end());
    lists.nlist = order.size();
    lists.cells.swap(states);

    if (plan.release) {
        index.adaptation.held.swap(released);
        index.adaptation.young = false;
        index.drift.recent_count = 0; // the recent misfits fit now
    }
    index.adaptation.changes = 0;
    // The partition is always being trained, so its baseline is its present fit.
    if (2 * measured > double(index.ntotal)) {
        index.drift.baseline = spread / measured;
        index.drift.baseline_count = Drift::kWindow;
    }
}

} // namespace faiss_tq
