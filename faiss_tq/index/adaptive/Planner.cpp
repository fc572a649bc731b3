#include <faiss_tq/index/adaptive/Planner.h>

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <numeric>
#include <optional>

#include <faiss_tq/index/adaptive/Points.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

float tune(const char* name, float value) {
    const char* s = std::getenv(name);
    return s ? float(atof(s)) : value;
}

// Sizes, in vectors.
constexpr size_t kSmallestCell = 32; // what a list aims at, however small the index
constexpr size_t kFewestToFit = 8;   // fewer do not define a centre

// Sizes, as multiples of a list's fair share of the index.
const float kOvergrown = tune("OVER", 2);      // split
const float kSplittable = tune("SPLIT", 1.4f); // split while there are too few lists
const float kStunted =
        tune("STUNT", 0.75f);      // merge while there are too many, if it is not filling up
constexpr float kEmptied = 0.125f; // merge, if it has shrunk to this share of its peak too
const float kTooManyLists = tune("MANY", 1.1f);

// A list is reviewed once its changes reach this share of its size.
const float kReviewShare = tune("REVIEW", 0.33f);
// What encoding a code again must gain: a centre this much nearer, or residuals this much smaller.
const float kMoveGain = tune("MOVE", 0.05f);
const float kAnchorGain = tune("ANCHOR", 0.15f);
// What a cell made for held vectors must take off their residuals.
const float kNewCellGain = tune("NEWCELL", 0.3f);

class Planner {
 public:
    Planner(const IndexIVFTQ& index, size_t target, bool release)
        : index_(index),
          codec_(*index.codec),
          kernel_(active_kernel()),
          lists_(index.own_lists()->lists),
          before_(index.centroids.confirm_all(index, codec_)),
          target_(target),
          fair_(std::max(float(index.ntotal) / float(target), float(kSmallestCell))),
          live_(index.nlist),
          centres_(codec_),
          reviewed_(index.nlist, false) {
        plan_.release = release;
        plan_.departures.resize(index.nlist);
        for (size_t list_no = 0; list_no < index.nlist; list_no++) {
            plan_.cells.push_back({index.own_lists()->cells[list_no]});
            centres_.push_back((*before_)[list_no]);
        }
    }

    Plan run() {
        update_inflows();
        if (plan_.release) {
            make_cells_for_held();
        }
        review_changed_lists();
        drop_small_lists();
        reassign();
        plan_.centres = std::move(centres_.data);
        return std::move(plan_);
    }

 private:
    // A moving average over about the last tenth of the index.
    void update_inflows() {
        float arrivals = 0;
        for (const Plan::Cell& cell : plan_.cells) {
            arrivals += float(cell.state.arrivals);
        }
        pace_ = 1 / std::max({arrivals, float(index_.ntotal) / 10, 1.0f});
        for (Plan::Cell& cell : plan_.cells) {
            cell.state.inflow +=
                    pace_ * (float(cell.state.arrivals) - arrivals * cell.state.inflow);
            cell.state.arrivals = 0;
        }
    }

    bool is_held(size_t list_no, size_t offset) const {
        return lists_[list_no].scalars(offset).held();
    }

    // The vectors of a list, without those that a release is about to place anew.
    Points settled_members(size_t list_no) const {
        Points points(codec_, lists_[list_no].size());
        size_t n = 0;
        for (size_t offset = 0; offset < lists_[list_no].size(); offset++) {
            if (!promised_ || !is_held(list_no, offset)) {
                index_.read_entry(*before_, list_no, offset, points[n++]);
            }
        }
        points.data.resize(n * points.width);
        return points;
    }

    size_t add_cell(CellState state) {
        plan_.cells.push_back({std::move(state)});
        centres_.push_back(codec_.origin());
        live_++;
        return plan_.cells.size() - 1;
    }

    // Centres a cell on a group. Its anchor follows only if that is worth encoding again.
    void fit(size_t cell_no, const Points& points, const Group& group, bool anchor_is_free) {
        Plan::Cell& cell = plan_.cells[cell_no];
        std::vector<float> mean = mean_of(points, group);
        const float norm = std::sqrt(kernel_.dot(mean.data(), mean.data(), mean.size()));
        const float scale = codec_.inner_product && norm > 0 ? 1 / norm : 1;
        std::transform(
                mean.begin(), mean.end(), centres_[cell_no], [&](float v) { return v * scale; });
        cell.moved = true;

        // The mean was fitted to these very points, so others will lie further from it.
        const auto n = float(group.size());
        const float best = spread_of(codec_, points, group, mean.data()) * (n + 1) / (n - 1);
        cell.state.spread =
                anchor_is_free ? best : spread_of(codec_, points, group, cell.state.anchor.data());
        if (anchor_is_free || best < (1 - kAnchorGain) * cell.state.spread) {
            cell.state.anchor = std::move(mean);
            cell.state.spread = best;
        }
    }

    void make_cells_for_held() {
        Points points(codec_);
        std::vector<float> residuals;
        for (size_t list_no = 0; !index_.adaptation.young && list_no < lists_.size(); list_no++) {
            for (size_t offset = 0; offset < lists_[list_no].size(); offset++) {
                if (is_held(list_no, offset)) {
                    points.data.resize(points.data.size() + points.width);
                    index_.read_entry(*before_, list_no, offset, points[points.size() - 1]);
                    residuals.push_back(std::pow(lists_[list_no].scalars(offset).norm, 2.0f));
                }
            }
        }
        const size_t k = std::min(points.size() / size_t(tune("PERCELL", 64)), (target_ + 3) / 4);
        if (k == 0) {
            return;
        }
        for (const Group& group : cluster(codec_, points, k)) {
            double now = 0;
            for (const uint32_t member : group) {
                now += double(residuals[member]) / double(group.size());
            }
            if (group.size() >= 2 * kFewestToFit &&
                spread_of(codec_, points, group, mean_of(points, group).data()) <
                        (1 - kNewCellGain) * now) {
                CellState state;
                state.inflow = float(group.size()) * pace_;
                fit(add_cell(state), points, group, true);
                promised_ = true;
            }
        }
    }

    // The largest go first, so they are the ones that split while there are too few lists.
    void review_changed_lists() {
        std::vector<size_t> due;
        for (size_t list_no = 0; list_no < lists_.size(); list_no++) {
            const auto size = float(lists_[list_no].size()),
                       changes = float(plan_.cells[list_no].state.changes);
            if (size >= kFewestToFit && changes >= kReviewShare * size) {
                due.push_back(list_no);
            }
        }
        std::stable_sort(due.begin(), due.end(), [&](size_t a, size_t b) {
            return lists_[a].size() > lists_[b].size();
        });
        for (const size_t list_no : due) {
            const Points points = settled_members(list_no);
            plan_.cells[list_no].state.changes = 0;
            reviewed_[list_no] = true;
            if (points.size() >= kFewestToFit && !split(list_no, points)) {
                fit(list_no, points, everyone(points), index_.adaptation.young);
            }
        }
    }

    // The parts start from the list's own anchor, so its codes can move to them as they are.
    bool split(size_t list_no, const Points& points) {
        const float shares = float(points.size()) / fair_;
        if (shares < (live_ < target_ ? kSplittable : kOvergrown)) {
            return false;
        }
        std::vector<Group> parts =
                cluster(codec_, points, std::clamp<size_t>(size_t(shares + 0.5f), 2, kTileCentres));
        parts.erase(
                std::remove_if(
                        parts.begin(), parts.end(),
                        [](const Group& part) { return part.size() < kFewestToFit; }),
                parts.end());
        if (parts.size() < 2) {
            return false;
        }
        CellState parent = plan_.cells[list_no].state;
        parent.peak = 0;
        for (size_t i = 0; i < parts.size(); i++) {
            const size_t cell_no = i == 0 ? list_no : add_cell({});
            plan_.cells[cell_no].state = parent;
            plan_.cells[cell_no].state.inflow *= float(parts[i].size()) / float(points.size());
            fit(cell_no, points, parts[i], index_.adaptation.young);
        }
        return true;
    }

    void drop_small_lists() {
        // A list is judged by its size once the index has grown by a half.
        auto outlook = [&](size_t list_no) {
            return float(lists_[list_no].size()) +
                   plan_.cells[list_no].state.inflow * float(index_.ntotal) / 2;
        };
        std::vector<size_t> small;
        for (size_t list_no = 0; list_no < lists_.size(); list_no++) {
            if (outlook(list_no) < kStunted * fair_) {
                small.push_back(list_no);
            }
        }
        std::stable_sort(small.begin(), small.end(), [&](size_t a, size_t b) {
            return outlook(a) < outlook(b);
        });
        for (const size_t list_no : small) {
            const auto size = float(lists_[list_no].size()),
                       peak = float(plan_.cells[list_no].state.peak);
            const bool emptied = size < kEmptied * std::min(fair_, peak);
            if (live_ > 1 && (emptied || float(live_) > kTooManyLists * float(target_))) {
                plan_.cells[list_no].dropped = reviewed_[list_no] = true;
                live_--;
            }
        }
    }

    // Some cells, and a router over their centres.
    struct Choice {
        std::vector<size_t> cells;
        Points centres;
        std::optional<Router> router;

        Choice(const Planner& planner, std::vector<size_t> among)
            : cells(std::move(among)), centres(planner.codec_) {
            for (const size_t cell : cells) {
                centres.push_back(planner.centres_[cell]);
            }
            router.emplace(
                    planner.kernel_, centres.width, planner.codec_.inner_product, cells.size(),
                    centres[0]);
        }

        std::vector<size_t> nearest(size_t n, const float* points, size_t k) const {
            std::vector<int64_t> found(n * k);
            router->nearest(n, points, k, found.data());
            std::vector<size_t> chosen;
            for (const int64_t i : found) {
                chosen.push_back(cells[size_t(i)]);
            }
            return chosen;
        }
    };

    void reassign() {
        if (!plan_.release &&
            std::find(reviewed_.begin(), reviewed_.end(), true) == reviewed_.end()) {
            return;
        }
        std::vector<size_t> live;
        for (size_t cell = 0; cell < plan_.cells.size(); cell++) {
            if (!plan_.cells[cell].dropped) {
                live.push_back(cell);
            }
        }
        const Choice all(*this, live);
        parallel_slices(lists_.size(), 4, [&](size_t first, size_t count) {
            for (size_t list_no = first; list_no < first + count; list_no++) {
                reassign_list(list_no, all);
            }
        });
    }

    void reassign_list(size_t list_no, const Choice& all) {
        // Held vectors may belong anywhere; the others, at most in a neighbouring cell.
        Group near, far;
        for (size_t offset = 0;
             (reviewed_[list_no] || plan_.release) && offset < lists_[list_no].size(); offset++) {
            if (is_held(list_no, offset) && plan_.release) {
                far.push_back(uint32_t(offset));
            } else if (reviewed_[list_no]) {
                near.push_back(uint32_t(offset));
            }
        }
        if (near.size() < kSmallestCell / 2 || all.cells.size() <= kTileCentres) {
            far.insert(far.end(), near.begin(), near.end());
            near.clear();
        }
        Group offsets = near;
        offsets.insert(offsets.end(), far.begin(), far.end());
        Points points(codec_, offsets.size());
        for (size_t i = 0; i < offsets.size(); i++) {
            index_.read_entry(*before_, list_no, offsets[i], points[i]);
        }
        std::vector<size_t> best;
        if (!near.empty()) {
            const Choice neighbours(*this, all.nearest(1, (*before_)[list_no], kTileCentres));
            best = neighbours.nearest(near.size(), points[0], 1);
        }
        if (!far.empty()) {
            const std::vector<size_t> rest = all.nearest(far.size(), points[near.size()], 1);
            best.insert(best.end(), rest.begin(), rest.end());
        }
        Group order = everyone(points);
        std::sort(order.begin(), order.end(), [&](uint32_t a, uint32_t b) {
            return offsets[a] < offsets[b];
        });
        for (const uint32_t i : order) {
            place(list_no, offsets[i], points[i], best[i]);
        }
    }

    // Zero for a point on the centre, under either metric.
    float gap(const float* point, size_t cell) const {
        const size_t width = centres_.width;
        if (codec_.inner_product) {
            return std::sqrt(kernel_.dot(point, point, width)) -
                   kernel_.dot(point, centres_[cell], width);
        }
        return kernel_.distance(point, centres_[cell], width);
    }

    void place(size_t list_no, uint32_t offset, const float* point, size_t best) {
        const std::vector<float>& anchor =
                static_cast<TQInvertedLists*>(index_.invlists)->cells[list_no].anchor;
        auto keeps_code = [&](size_t cell) { return plan_.cells[cell].state.anchor == anchor; };
        const bool held = is_held(list_no, offset);
        const bool free_to_move =
                held || plan_.cells[list_no].dropped || keeps_code(best) || !keeps_code(list_no);
        const size_t cell = free_to_move || gap(point, best) < (1 - kMoveGain) * gap(point, list_no)
                                    ? best
                                    : list_no;
        const bool recode = !keeps_code(cell) || (held && plan_.release);
        if (cell == list_no && !recode) {
            return;
        }
        Plan::Departures& leaving = plan_.departures[list_no];
        leaving.offsets.push_back(offset);
        leaving.targets.push_back(uint32_t(cell));
        leaving.codes.resize(leaving.codes.size() + index_.code_size);
        uint8_t* code = &leaving.codes[leaving.codes.size() - index_.code_size];
        if (recode) {
            const Scaling scaling = held && !plan_.release ? Scaling::held : scaling_of(index_);
            codec_.encode(point, plan_.cells[cell].state.anchor.data(), scaling, code);
        } else {
            lists_[list_no].get(offset, code);
        }
    }

    const IndexIVFTQ& index_;
    const Codec& codec_;
    const Kernel& kernel_;
    const std::vector<CodeList>& lists_;
    const std::shared_ptr<const Centroids> before_;
    const size_t target_;
    const float fair_;      ///< a list's fair share of the vectors
    size_t live_;           ///< cells that are not dropped
    float pace_ = 0;        ///< the weight of one arrival in an inflow
    bool promised_ = false; ///< whether cells were made for the held vectors
    Points centres_;
    std::vector<bool> reviewed_;
    Plan plan_;
};

} // namespace

Plan plan_upkeep(const IndexIVFTQ& index, size_t target, bool release) {
    return Planner(index, target, release).run();
}

} // namespace faiss_tq
