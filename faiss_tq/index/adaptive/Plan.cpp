#include <faiss_tq/index/adaptive/Plan.h>

#include <algorithm>
#include <numeric>
#include <utility>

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

} // namespace

Reshape reshape_by(const Partition& partition, Plan plan) {
    Reshape reshape;
    reshape.opened = plan.cells.size() - partition.index.nlist;
    reshape.order = surviving_cells(plan);
    if (std::any_of(plan.cells.begin(), plan.cells.end(), [](const Plan::Cell& cell) {
            return cell.moved || cell.dropped;
        })) {
        reshape.centroids = new_centroids(partition.index, plan, reshape.order);
    }
    for (size_t list_no = 0; list_no < partition.index.nlist; list_no++) {
        if (const Plan::Cell& cell = plan.cells[list_no];
            cell.reanchored || cell.split || cell.dropped) {
            reshape.vacated.push_back(list_no);
        }
    }
    for (const size_t cell : reshape.order) {
        reshape.cells.push_back(std::move(plan.cells[cell].state));
    }
    reshape.departures = std::move(plan.departures);
    reshape.release = plan.release;
    return reshape;
}

} // namespace faiss_tq
