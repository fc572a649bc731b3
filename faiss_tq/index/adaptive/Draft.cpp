#include <faiss_tq/index/adaptive/Draft.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

Draft::Draft(
        const Partition& drafted,
        std::vector<CellState> states,
        const Plan& plan,
        const Policy& policy,
        bool releases)
    : partition(drafted),
      before(drafted.all_centroids()),
      release(releases),
      places_held(releases || plan.new_lists > 0),
      centres(drafted.codec),
      codec_(drafted.codec),
      policy_(policy),
      fair_share_(plan.fair_share),
      all_held_(drafted.tally().holds_all_exactly) {
    for (size_t list_no = 0; list_no < states.size(); list_no++) {
        add_cell(states[list_no], (*before)[list_no]);
    }
    make_cells_for_held(plan.new_lists);
    for (const size_t list_no : plan.drops) {
        cells[list_no].dropped = cells[list_no].sorted = true;
    }
    for (const size_t list_no : plan.tidies) {
        cells[list_no].sorted = true;
    }
    for (const auto [list_no, parts] : plan.fits) {
        cells[list_no].sorted = true;
        cells[list_no].state.changes = 0;
        const Points points = read(list_no, settled_entries(list_no));
        const size_t size = partition.own_lists()->lists[list_no].size();
        const size_t wanted = (parts * points.size() + size / 2) / size;
        const Group all = up_to(points.size());
        if (points.size() >= policy.fewest_to_fit &&
            (wanted < 2 || all_equal(points, all) || !split(list_no, points, wanted))) {
            fit(list_no, points, all, all_held_);
        }
    }
    for (size_t list_no = 0; plan.follows && list_no < states.size(); list_no++) {
        if (!cells[list_no].sorted) {
            follow_arrivals(list_no);
        }
    }
}

Points Draft::read(size_t list_no, const Group& offsets) const {
    Points points(codec_, offsets.size());
    for (size_t i = 0; i < offsets.size(); i++) {
        partition.read(*before, Place::at(list_no, offsets[i]), points[i]);
    }
    return points;
}

// Between fits, a centre stays at its list's mean as in online k-means. The list's tail stands for
// its arrivals: removals blur that, which only makes the step smaller.
void Draft::follow_arrivals(size_t list_no) {
    const CodeList& list = partition.own_lists()->lists[list_no];
    const size_t count = std::min<size_t>(partition.cells()[list_no].arrivals, list.size());
    Group settled;
    for (size_t offset = list.size() - count; offset < list.size(); offset++) {
        if (all_held_ || !list.scalars(offset).held()) {
            settled.push_back(uint32_t(offset));
        }
    }
    if (settled.empty()) {
        return;
    }
    std::vector<float> mean = mean_of(read(list_no, settled), up_to(settled.size()));
    const auto weight = float(settled.size());
    const float pace =
            weight / (weight + float(std::max(list.size() - count, policy_.smallest_share)));
    // Under inner product a centre has unit length, and the arrivals tell that of its mean.
    const float* centre = centres[list_no];
    const float square = dot(centre, centre, mean.size());
    const float scale = codec_.inner_product && square > 0
                                ? std::abs(dot(centre, mean.data(), mean.size())) / square
                                : 1;
    for (size_t i = 0; i < mean.size(); i++) {
        mean[i] = pace * mean[i] + (1 - pace) * scale * centre[i];
    }
    move_centre(list_no, std::move(mean));
}

// Misfits wait for cells of their own, and must not drag this one along meanwhile. A
// centre among unrelated groups lies near the middle of all, and under L2 draws every stranger.
Group Draft::settled_entries(size_t list_no) const {
    const CodeList& list = partition.own_lists()->lists[list_no];
    Group all = up_to(list.size()), settled;
    const Group held = held_entries(list);
    if (all_held_) {
        return all;
    }
    std::set_difference(
            all.begin(), all.end(), held.begin(), held.end(), std::back_inserter(settled));
    return settled;
}

size_t Draft::add_cell(const CellState& state, const float* centre) {
    cells.push_back({state});
    centres.push_back(centre);
    return cells.size() - 1;
}

// Centres a cell on a group. Its anchor follows if that gains enough.
void Draft::fit(size_t cell_no, const Points& points, const Group& group, bool anchor_is_free) {
    const Kernel& kernel = active_kernel();
    Cell& cell = cells[cell_no];
    std::vector<float> mean = mean_of(points, group);

    // The mean was fitted to these very points, so others will lie further from it.
    const auto n = float(group.size());
    const float best = spread_of(codec_, points, group, mean.data()) * (n + 1) / (n - 1);
    if (!anchor_is_free) {
        cell.state.spread = spread_of(codec_, points, group, cell.state.anchor.point());
    }
    if (anchor_is_free || best < (1 - policy_.anchor_gain) * cell.state.spread) {
        cell.state.anchor = SharedAnchor(mean.data(), kernel, mean.size());
        cell.state.spread = best;
    }
    move_centre(cell_no, std::move(mean));
}

// Under inner product, a centre keeps only its mean's direction.
void Draft::move_centre(size_t cell_no, std::vector<float> mean) {
    const Kernel& kernel = active_kernel();
    const float norm = Anchor::at(mean.data(), kernel, mean.size()).norm;
    for (size_t i = 0; codec_.inner_product && norm > 0 && i < mean.size(); i++) {
        mean[i] /= norm;
    }
    cells[cell_no].shift += std::sqrt(kernel.distance(mean.data(), centres[cell_no], mean.size()));
    std::copy(mean.begin(), mean.end(), centres[cell_no]);
}

void Draft::make_cells_for_held(size_t most) {
    const std::vector<CodeList>& lists = partition.own_lists()->lists;
    Points points(codec_);
    std::vector<float> residuals;
    for (size_t list_no = 0; most > 0 && list_no < lists.size(); list_no++) {
        for (const uint32_t offset : held_entries(lists[list_no])) {
            const float norm = lists[list_no].scalars(offset).norm;
            points.push_back(codec_.origin());
            partition.read(*before, Place::at(list_no, offset), points[points.size() - 1]);
            residuals.push_back(norm * norm);
        }
    }
    if (most == 0 || points.size() < most) {
        return;
    }
    for (const Group& group : cluster(codec_, points, most)) {
        double now = 0;
        for (const uint32_t member : group) {
            now += double(residuals[member]) / double(group.size());
        }
        if (group.size() >= policy_.fewest_to_fit &&
            spread_of(codec_, points, group, mean_of(points, group).data()) <
                    (1 - policy_.new_gain) * now) {
            CellState state;
            state.inflow = float(group.size()) / float(points.size());
            const size_t cell_no = add_cell(state, codec_.origin());
            cells[cell_no].shift = std::numeric_limits<float>::infinity();
            fit(cell_no, points, group, true);
        }
    }
}

// The parts start from the list's own anchor, which may be good enough for them.
bool Draft::split(size_t list_no, const Points& points, size_t parts) {
    std::vector<Group> groups = cluster(codec_, points, std::min(parts, kTileCentres));
    auto tiny = [&](const Group& group) { return group.size() < policy_.fewest_to_fit; };
    groups.erase(std::remove_if(groups.begin(), groups.end(), tiny), groups.end());
    if (groups.size() < 2) {
        return false;
    }
    const CellState parent = cells[list_no].state;
    cells[list_no].split = true;
    for (size_t i = 0; i < groups.size(); i++) {
        const size_t cell_no = i == 0 ? list_no : add_cell(parent, (*before)[list_no]);
        const auto size = float(groups[i].size()), share = size / float(points.size());
        CellState& state = cells[cell_no].state;
        state.inflow = parent.inflow * share;
        // A part that is still too long splits again at once, unless that hardly helps.
        const bool again = size > policy_.overgrown / 2 * fair_share_ && share < 0.9f;
        state.changes = again ? uint32_t(size) : 0;
        fit(cell_no, points, groups[i], all_held_);
    }
    return true;
}

} // namespace faiss_tq
