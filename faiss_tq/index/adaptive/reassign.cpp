#include <faiss_tq/index/adaptive/reassign.h>

#include <algorithm>
#include <cmath>
#include <optional>
#include <utility>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

// With a residual this many times its cell's usual one, a vector may belong far away.
constexpr float kStray = 2;
// A smaller list does not repay a router over its neighbours.
constexpr size_t kFewestForNeighbours = 32;
// One vector in so many shows which cells border on its own.
constexpr size_t kBorderSample = 8;

// Some of a draft's cells, and a router over their centres.
class Choice {
 public:
    Choice(const Draft& draft, std::vector<uint32_t> cells)
        : cells_(std::move(cells)),
          centres_(pick(draft.centres, cells_)),
          router_(
                  {&active_kernel(), centres_.width, draft.partition.codec.inner_product,
                   cells_.size(), centres_[0]}) {}

    size_t size() const {
        return cells_.size();
    }

    /// The k nearest cells of each of n points.
    std::vector<uint32_t> nearest(size_t n, const float* points, size_t k) const {
        std::vector<int64_t> found(n * k);
        router_.nearest(n, points, k, found.data());
        std::vector<uint32_t> chosen(found.size());
        std::transform(found.begin(), found.end(), chosen.begin(), [&](int64_t i) {
            return cells_[size_t(i)];
        });
        return chosen;
    }

    std::vector<uint32_t> nearest(const Points& points, size_t k = 1) const {
        return nearest(points.size(), points.data.data(), k);
    }

 private:
    std::vector<uint32_t> cells_;
    Points centres_;
    Router router_;
};

// The cell behind each list afterwards. The last cell fills each gap, so few lists are renumbered.
std::vector<uint32_t> surviving_cells(const Draft& draft) {
    std::vector<uint32_t> order = up_to(draft.cells.size());
    for (size_t i = order.size(); i-- > 0;) {
        if (draft.cells[i].dropped) {
            order[i] = order.back();
            order.pop_back();
        }
    }
    return order;
}

/// A cell, and about how many of its vectors now have a nearer centre.
using Loss = std::pair<uint32_t, float>;

class Reassigner {
 public:
    explicit Reassigner(const Draft& draft)
        : draft_(draft),
          codec_(draft.partition.codec),
          lists_(*draft.partition.own_lists()),
          all_(draft, surviving_cells(draft)) {}

    // Most vectors belong at most in a neighbouring cell, and one tile of centres holds those.
    void place_all(size_t list_no, Departures& leaving, std::vector<Loss>& losses) const {
        const Points points = draft_.read(list_no, up_to(lists_.lists[list_no].size()));
        std::optional<Choice> local;
        if (points.size() >= kFewestForNeighbours && all_.size() > kTileCentres) {
            local.emplace(draft_, neighbours(list_no, points));
        }
        std::vector<uint32_t> best = (local ? *local : all_).nearest(points);
        Group far;
        for (uint32_t offset = 0; local && offset < points.size(); offset++) {
            const CodeScalars scalars = lists_.lists[list_no].scalars(offset);
            if (scalars.held() ||
                scalars.norm * scalars.norm > kStray * draft_.cells[best[offset]].state.spread) {
                far.push_back(offset);
            }
        }
        const std::vector<uint32_t> found = all_.nearest(pick(points, far));
        for (size_t i = 0; i < far.size(); i++) {
            best[far[i]] = found[i];
        }
        for (size_t offset = 0; offset < points.size(); offset++) {
            place(Place::at(list_no, offset), points[offset], best[offset], leaving);
        }
        note_losses(local ? *local : all_, points, best, losses);
    }

    void place_held(size_t list_no, Departures& leaving, std::vector<Loss>& losses) const {
        const Group held = held_entries(lists_.lists[list_no]);
        const Points points = draft_.read(list_no, held);
        const std::vector<uint32_t> best = all_.nearest(points);
        for (size_t i = 0; i < held.size(); i++) {
            place(Place::at(list_no, held[i]), points[i], best[i], leaving);
            if (best[i] != list_no) {
                losses.emplace_back(list_no, 1);
            }
        }
        note_losses(all_, points, best, losses);
    }

 private:
    // Under L2, a centre cannot win a point from the nearest one if it lies over twice as far from
    // that as the point does. Leaving those out keeps a router's bytes fine within a tight group.
    std::vector<uint32_t> neighbours(size_t list_no, const Points& points) const {
        std::vector<uint32_t> cells = all_.nearest(1, (*draft_.before)[list_no], kTileCentres);
        if (codec_.inner_product) {
            return cells;
        }
        auto gap = [&, middle = draft_.centres[cells[0]]](const float* point) {
            return active_kernel().distance(point, middle, points.width);
        };
        float widest = 0;
        for (size_t i = 0; i < points.size(); i++) {
            widest = std::max(widest, gap(points[i]));
        }
        auto is_far = [&](uint32_t cell) { return gap(draft_.centres[cell]) > 4 * widest; };
        cells.erase(std::remove_if(cells.begin(), cells.end(), is_far), cells.end());
        return cells;
    }

    // A centre that moves by a share of the way to a neighbour wins about that share of the
    // vectors along their border. There are about as many of those on the far side as on its own.
    void note_losses(
            const Choice& choice,
            const Points& points,
            const std::vector<uint32_t>& best,
            std::vector<Loss>& losses) const {
        Group sample;
        for (uint32_t i = 0; choice.size() > 1 && i < points.size(); i += kBorderSample) {
            if (draft_.cells[best[i]].shift > 0) {
                sample.push_back(i);
            }
        }
        const std::vector<uint32_t> pairs = choice.nearest(pick(points, sample), 2);
        for (size_t i = 0; i < sample.size(); i++) {
            const uint32_t own = best[sample[i]], other = pairs[2 * i + (pairs[2 * i] == own)];
            const float apart = std::sqrt(
                    active_kernel().distance(
                            draft_.centres[own], draft_.centres[other], points.width));
            const float shift = draft_.cells[own].shift;
            losses.emplace_back(other, kBorderSample * (shift < apart ? shift / apart : 1));
        }
    }

    void place(Place from, const float* point, uint32_t cell, Departures& leaving) const {
        const CodeLayout& layout = codec_.layout;
        const CodeList& list = lists_.lists[from.list_no];
        const SharedAnchor& listed = lists_.cells[from.list_no].anchor;
        const SharedAnchor& anchor = draft_.cells[cell].state.anchor;
        const bool held = list.scalars(from.offset).held();
        const bool released = held && draft_.release;
        if (cell == from.list_no && anchor.point() == listed.point() && !released) {
            return;
        }
        auto grow = [](std::vector<uint8_t>& bytes, size_t more) {
            bytes.resize(bytes.size() + more);
            return &bytes[bytes.size() - more];
        };
        leaving.offsets.push_back(from.offset);
        leaving.targets.push_back(cell);
        SharedAnchor& first = leaving.anchors.emplace_back();
        uint8_t* row = grow(leaving.rows, layout.code_size);
        uint8_t* signs = grow(leaving.signs, layout.of_signs().code_size);
        if (held) {
            codec_.encode(
                    point, anchor.point(),
                    released ? scaling_of(draft_.partition.index) : Scaling::held, row);
            return;
        }
        const SharedAnchor* own = list.get_as_made(from.offset, row);
        if (const SharedAnchor& made_with = own ? *own : listed;
            !made_with.equals(anchor, layout.padded_d)) {
            first = made_with;
            layout.get_signs(row, signs);
            uint8_t as_guest[kMaxDimension / 8 + sizeof(CodeScalars)];
            codec_.encode_signs(point, anchor.point(), as_guest);
            layout.set_signs(row, as_guest);
        }
    }

    const Draft& draft_;
    const Codec& codec_;
    const TQInvertedLists& lists_;
    const Choice all_;
};

std::vector<Departures> find_departures(Draft& draft) {
    const size_t nlist = draft.partition.index.nlist;
    std::vector<Departures> departures(nlist);
    auto is_sorted = [](const Draft::Cell& cell) { return cell.sorted; };
    if (!draft.places_held && std::none_of(draft.cells.begin(), draft.cells.end(), is_sorted)) {
        return departures;
    }
    std::vector<std::vector<Loss>> losses(nlist);
    const Reassigner reassigner(draft);
    parallel_slices(nlist, 4, [&](size_t first, size_t count) {
        for (size_t list_no = first; list_no < first + count; list_no++) {
            if (draft.cells[list_no].sorted) {
                reassigner.place_all(list_no, departures[list_no], losses[list_no]);
            } else if (draft.places_held) {
                reassigner.place_held(list_no, departures[list_no], losses[list_no]);
            }
        }
    });
    // A cell that was fitted in this upkeep has counted on most of the vectors that come to it.
    for (size_t list_no = 0; list_no < nlist; list_no++) {
        for (const uint32_t target : departures[list_no].targets) {
            Draft::Cell& cell = draft.cells[target];
            cell.state.changes +=
                    target != list_no && target < nlist && !(cell.sorted && cell.shift > 0);
        }
        for (const auto& [cell, vectors] : losses[list_no]) {
            draft.cells[cell].state.misplaced += uint32_t(std::lround(vectors));
        }
    }
    for (size_t cell = 0; cell < draft.cells.size(); cell++) {
        if (cell >= nlist || draft.cells[cell].sorted) {
            draft.cells[cell].state.misplaced = 0;
        }
    }
    return departures;
}

// Empty if they stay as they are.
std::vector<float> new_centroids(const Draft& draft, const std::vector<uint32_t>& order) {
    const IndexIVFTQ& index = draft.partition.index;
    const auto d = size_t(index.d);
    auto moved = [&](size_t cell) { return cell >= index.nlist || draft.cells[cell].shift > 0; };
    if (order.size() == draft.cells.size() && std::none_of(order.begin(), order.end(), moved)) {
        return {};
    }
    std::vector<float> centroids(order.size() * d);
    for (size_t i = 0; i < order.size(); i++) {
        if (moved(order[i])) {
            index.codec->rotation.invert(draft.centres[order[i]], &centroids[i * d]);
        } else {
            index.quantizer->reconstruct(order[i], &centroids[i * d]);
        }
    }
    return centroids;
}

} // namespace

Reshape reassign(Draft draft) {
    const std::vector<CellState>& present = draft.partition.cells();
    const std::vector<uint32_t> order = surviving_cells(draft);
    Reshape reshape;
    reshape.opened = draft.cells.size() - present.size();
    reshape.departures = find_departures(draft);
    reshape.order.assign(order.begin(), order.end());
    reshape.centroids = new_centroids(draft, order);
    for (size_t list_no = 0; list_no < present.size(); list_no++) {
        if (const Draft::Cell& cell = draft.cells[list_no];
            cell.split || cell.dropped ||
            cell.state.anchor.point() != present[list_no].anchor.point()) {
            reshape.vacated.push_back(list_no);
        }
    }
    for (const uint32_t cell : order) {
        reshape.cells.push_back(std::move(draft.cells[cell].state));
    }
    reshape.release = draft.release;
    return reshape;
}

} // namespace faiss_tq
