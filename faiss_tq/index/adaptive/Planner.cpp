#include <faiss_tq/index/adaptive/Planner.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/index/adaptive/reassign.h>

namespace faiss_tq {

namespace {

// Sizes, in vectors.
constexpr size_t kSmallestCell = 32; // what a list aims at, however small the index
constexpr size_t kSmallestNewCell = 24, kLargestNewCell = 96; // of held vectors
constexpr size_t kFewestToFit = 8;                            // fewer do not define a centre
constexpr size_t kFollowed = 32; // the most arrivals that one step of a centre reads
constexpr size_t kRecent = 128;  // the most arrivals that show where a list is heading

// Sizes once the index has doubled, as multiples of a list's fair share of it now.
constexpr float kOvergrown = 3.8f;  // split
constexpr float kSplittable = 2.8f; // the same, while there are too few lists

// Sizes, as multiples of a list's fair share.
constexpr float kEarly = 0.6f;     // never split under this
constexpr float kIdle = 0.3f;      // does not count towards the target
constexpr float kTiny = 0.05f;     // merge, unless it is filling up
constexpr float kStunted = 0.65f;  // the same, while the lists are crowded
constexpr float kEmptied = 0.125f; // the same, if it has shrunk to this share of its peak too

// Merging encodes vectors again, so small lists stay until there are this many times the target.
constexpr float kCrowded = 1.5f;

// Arrivals, as a share of a list's size, after which:
constexpr float kFollowShare = 0.04f; // its centre moves towards them
constexpr float kSplitShare = 0.45f;  // it is reviewed, if it is overgrown
constexpr float kReviewShare =
        0.9f; // it is reviewed in any case: once it has turned over, or grown tenfold

// The codes that one upkeep may review, for each change since the last one.
constexpr size_t kReviewBudget = 3;
// What a new cell must take off the residuals of held vectors, and off those of recent arrivals.
constexpr float kNewCellGain = 0.2f;
constexpr float kLeadGain = 0.025f;

class Planner {
 public:
    Planner(const Partition& partition, size_t target, bool release)
        : partition_(partition),
          index_(partition.index),
          codec_(partition.codec),
          lists_(partition.own_lists()->lists),
          before_(partition.all_centroids()),
          holds_all_exactly_(partition.tally().holds_all_exactly),
          target_(target),
          fair_(std::max(float(partition.index.ntotal) / float(target), float(kSmallestCell))),
          live_(partition.index.nlist),
          budget_(kReviewBudget *
                  std::min(partition.tally().changes, held_capacity(codec_.layout))),
          reviews_(partition.index.nlist),
          plan_{{}, Points(codec_), {}, release} {
        for (size_t list_no = 0; list_no < partition.index.nlist; list_no++) {
            plan_.cells.push_back({partition.cells()[list_no]});
            plan_.centres.push_back((*before_)[list_no]);
        }
    }

    Plan run() {
        update_inflows();
        if (plan_.release && !holds_all_exactly_) {
            make_cells_for_held();
        }
        drop_small_lists();
        review_changed_lists();
        follow_arrivals();
        reassign(partition_, *before_, reviews_, plan_);
        return std::move(plan_);
    }

 private:
    // A moving average over about the last tenth of the index.
    void update_inflows() {
        float arrivals = 0;
        for (const Plan::Cell& cell : plan_.cells) {
            arrivals += float(cell.state.arrivals);
        }
        const float pace = 1 / std::max({arrivals, float(index_.ntotal) / 10, 1.0f});
        for (Plan::Cell& cell : plan_.cells) {
            const float kept = std::max(0.0f, 1 - pace * arrivals);
            cell.state.inflow = kept * cell.state.inflow + pace * float(cell.state.arrivals);
            cell.state.unfollowed += std::exchange(cell.state.arrivals, 0);
        }
    }

    float length(const float* point) const {
        return std::sqrt(dot(point, point, codec_.layout.padded_d));
    }

    bool crowded() const {
        return float(live_) > kCrowded * float(target_);
    }

    // By the time the index has doubled.
    float expected_arrivals(size_t cell_no) const {
        return plan_.cells[cell_no].state.inflow * float(index_.ntotal);
    }

    // The entries of a list from `first` on.
    Points read(size_t list_no, size_t first) const {
        Points points(codec_, lists_[list_no].size() - first);
        const float* anchor = partition_.anchor(*before_, list_no);
        std::vector<uint8_t> code(index_.code_size);
        for (size_t i = 0; i < points.size(); i++) {
            lists_[list_no].get(first + i, code.data());
            if (codec_.layout.scalars(code.data()).held()) {
                partition_.read(*before_, Place::at(list_no, first + i), points[i]);
            } else {
                codec_.decode(code.data(), anchor, points[i]);
            }
        }
        return points;
    }

    // Misfits wait for cells of their own, and must not drag this one along meanwhile.
    Group settled_entries(size_t list_no, size_t first) const {
        Group settled;
        for (size_t offset = first; offset < lists_[list_no].size(); offset++) {
            if (holds_all_exactly_ || !lists_[list_no].scalars(offset).held()) {
                settled.push_back(uint32_t(offset - first));
            }
        }
        return settled;
    }

    const Points& review(size_t list_no) {
        const Points& points = reviews_[list_no].emplace(read(list_no, 0));
        budget_ -= std::min(budget_, points.size());
        plan_.cells[list_no].state.changes = plan_.cells[list_no].state.unfollowed = 0;
        return points;
    }

    size_t add_cell() {
        plan_.cells.emplace_back();
        plan_.centres.push_back(codec_.origin());
        live_++;
        return plan_.cells.size() - 1;
    }

    // A mean was fitted to these very points, so others will lie further from it.
    float fitted_spread(
            const Points& points, const Group& group, const std::vector<float>& mean) const {
        const auto n = float(group.size());
        return spread_of(codec_, points, group, mean.data()) * (n + 1) / (n - 1);
    }

    void move_centre(size_t cell_no, const std::vector<float>& mean) {
        const float norm = length(mean.data());
        const float scale = codec_.inner_product && norm > 0 ? 1 / norm : 1;
        std::transform(mean.begin(), mean.end(), plan_.centres[cell_no], [&](float v) {
            return v * scale;
        });
        plan_.cells[cell_no].moved = true;
    }

    // Centres a cell on a group. Its anchor follows only if that is worth encoding again.
    void fit(size_t cell_no, const Points& points, const Group& group, bool anchor_is_free) {
        Plan::Cell& cell = plan_.cells[cell_no];
        std::vector<float> mean = mean_of(points, group);
        move_centre(cell_no, mean);

        const float best = fitted_spread(points, group, mean);
        cell.state.spread =
                anchor_is_free ? best : spread_of(codec_, points, group, cell.state.anchor.data());
        // A score's variance goes as the square of the spread. A new anchor takes some off each
        // vector to come, and adds a second encoding's to each that is there.
        const float coming = expected_arrivals(cell_no), n = float(group.size());
        cell.reanchored =
                anchor_is_free || best < std::sqrt(coming / (coming + n)) * cell.state.spread;
        if (cell.reanchored) {
            cell.state.anchor = std::move(mean);
            cell.state.spread = best;
        }
    }

    void make_cells_for_held() {
        Points points(codec_);
        std::vector<float> residuals;
        for (size_t list_no = 0; list_no < lists_.size(); list_no++) {
            for (const uint32_t offset : held_entries(lists_[list_no])) {
                const float norm = lists_[list_no].scalars(offset).norm;
                points.push_back(codec_.origin());
                partition_.read(*before_, Place::at(list_no, offset), points[points.size() - 1]);
                residuals.push_back(norm * norm);
            }
        }
        const size_t each = std::clamp(size_t(fair_ / 5), kSmallestNewCell, kLargestNewCell);
        const size_t k = std::min(points.size() / each, target_);
        if (k == 0) {
            return;
        }
        for (const Group& group : cluster(codec_, points, k)) {
            double now = 0;
            for (const uint32_t member : group) {
                now += double(residuals[member]) / double(group.size());
            }
            if (group.size() >= kFewestToFit &&
                spread_of(codec_, points, group, mean_of(points, group).data()) <
                        (1 - kNewCellGain) * now) {
                const size_t cell_no = add_cell();
                plan_.cells[cell_no].state.inflow = float(group.size()) / float(points.size());
                fit(cell_no, points, group, true);
            }
        }
    }

    // A list's size once the index has grown by a half, over what its fair share is now.
    float outlook(size_t list_no) const {
        return (float(lists_[list_no].size()) + expected_arrivals(list_no) / 2) / fair_;
    }

    // A list that has never had a vector stays while there is room, as training may know of data
    // that is still to come.
    void drop_small_lists() {
        std::vector<size_t> small;
        for (size_t list_no = 0; list_no < lists_.size(); list_no++) {
            const auto size = float(lists_[list_no].size()),
                       peak = float(plan_.cells[list_no].state.peak);
            const bool emptied = size < kEmptied * std::min(fair_, peak);
            const bool tiny = peak > 0 && fair_ > 2 * kSmallestCell && outlook(list_no) < kTiny;
            if (outlook(list_no) < kStunted && (emptied || tiny || crowded())) {
                small.push_back(list_no);
            }
            idle_ += outlook(list_no) < kIdle;
        }
        std::stable_sort(small.begin(), small.end(), [&](size_t a, size_t b) {
            return outlook(a) < outlook(b);
        });
        // Each list that goes feeds its neighbours, so only a few that hold vectors go at once.
        const size_t reserve = budget_ - budget_ / 8;
        for (size_t i = 0; i < small.size() && live_ > 1 && budget_ > reserve; i++) {
            review(small[i]);
            plan_.cells[small[i]].dropped = true;
            live_--;
            idle_ -= outlook(small[i]) < kIdle;
        }
    }

    // Those with the most changes go first, so the busiest split while there are too few lists.
    void review_changed_lists() {
        auto changes = [&](size_t list_no) { return plan_.cells[list_no].state.changes; };
        std::vector<size_t> due;
        for (size_t list_no = 0; list_no < lists_.size(); list_no++) {
            const auto size = float(lists_[list_no].size());
            const float share = size > split_size(list_no) ? kSplitShare : kReviewShare;
            if (size >= kFewestToFit && float(changes(list_no)) >= share * size &&
                !reviews_[list_no]) {
                due.push_back(list_no);
            }
        }
        std::stable_sort(due.begin(), due.end(), [&](size_t a, size_t b) {
            return changes(a) > changes(b);
        });
        for (size_t i = 0; i < due.size() && budget_ > 0; i++) {
            const size_t list_no = due[i];
            const Points& points = review(list_no);
            Group settled = settled_entries(list_no, 0);
            // Misfits that are overgrown by themselves do not wait for a release.
            if (!plan_.release && float(points.size() - settled.size()) > kSplittable * fair_) {
                settled.resize(points.size());
                std::iota(settled.begin(), settled.end(), 0);
            }
            if (settled.size() < kFewestToFit) {
                continue;
            }
            const bool overgrown =
                    float(settled.size()) >= split_size(list_no) && !all_equal(points, settled);
            if (!overgrown || lead(list_no, points, settled) || !split(list_no, points, settled)) {
                fit(list_no, points, settled, holds_all_exactly_);
            }
        }
    }

    // Between reviews, a centre is kept near its list's mean as in online k-means, from the list's
    // tail alone. Vectors are then routed well from the start, and few have to move later.
    void follow_arrivals() {
        for (size_t list_no = 0; list_no < lists_.size(); list_no++) {
            uint32_t& unfollowed = plan_.cells[list_no].state.unfollowed;
            const size_t size = lists_[list_no].size();
            const size_t count = std::min<size_t>(unfollowed, size);
            if (count == 0 || float(count) < kFollowShare * float(size)) {
                continue;
            }
            unfollowed = 0;
            const size_t first = size - std::min(count, kFollowed);
            const Group settled = settled_entries(list_no, first);
            if (settled.empty()) {
                continue;
            }
            std::vector<float> mean = mean_of(read(list_no, first), settled);
            const float weight = float(count * settled.size()) / float(size - first);
            const float pace = weight / (weight + float(std::max(size - count, kSmallestCell)));
            // Under inner product, a centre keeps only its mean's direction.
            const float* centre = plan_.centres[list_no];
            const float norm = length(centre);
            const float scale = codec_.inner_product && norm > 0 ? length(mean.data()) / norm : 1;
            for (size_t i = 0; i < mean.size(); i++) {
                mean[i] = pace * mean[i] + (1 - pace) * scale * centre[i];
            }
            move_centre(list_no, mean);
        }
    }

    // A list that fills fast splits early: under drift, those are the ones that queries meet.
    float split_size(size_t list_no) const {
        const bool short_of_lists = live_ - idle_ < target_ && !crowded();
        const float limit = short_of_lists ? kSplittable : kOvergrown;
        return std::max(
                {fair_ * limit - expected_arrivals(list_no), fair_ * kEarly, 2.0f * kSmallestCell});
    }

    // If a list's arrivals have moved on, a new cell takes those to come. It is centred on the
    // latest and anchored a little ahead of them. The list's tail stands for the latest: removals
    // and moves blur that, and a wrong guess costs one list.
    bool lead(size_t list_no, const Points& points, const Group& settled) {
        if (holds_all_exactly_) {
            return false;
        }
        const Group recent(
                settled.end() - std::ptrdiff_t(std::min(settled.size() / 3, kRecent)),
                settled.end());
        const std::vector<float> then = mean_of(points, settled), now = mean_of(points, recent);
        if (!(fitted_spread(points, recent, now) <
              (1 - kLeadGain) * spread_of(codec_, points, recent, then.data()))) {
            return false;
        }
        const size_t cell_no = add_cell();
        CellState &old = plan_.cells[list_no].state, &ahead = plan_.cells[cell_no].state;
        ahead.inflow = old.inflow * 0.75f;
        old.inflow -= ahead.inflow;
        fit(cell_no, points, recent, true);
        for (size_t i = 0; i < now.size(); i++) {
            ahead.anchor[i] += (now[i] - then[i]) / 2;
        }
        return true;
    }

    // The parts start from the list's own anchor, so its codes can move to them as they are.
    bool split(size_t list_no, const Points& all, const Group& settled) {
        const Points points = pick(all, settled);
        const auto shares = size_t(float(points.size()) / fair_ + 0.5f);
        std::vector<Group> parts =
                cluster(codec_, points, std::clamp<size_t>(shares, 2, kTileCentres));
        auto tiny = [](const Group& part) { return part.size() < kFewestToFit; };
        parts.erase(std::remove_if(parts.begin(), parts.end(), tiny), parts.end());
        if (parts.size() < 2) {
            return false;
        }
        CellState parent = plan_.cells[list_no].state;
        parent.peak = 0;
        plan_.cells[list_no].split = true;
        for (size_t i = 0; i < parts.size(); i++) {
            const size_t cell_no = i == 0 ? list_no : add_cell();
            plan_.cells[cell_no].state = parent;
            plan_.cells[cell_no].state.inflow *= float(parts[i].size()) / float(points.size());
            fit(cell_no, points, parts[i], holds_all_exactly_);
        }
        return true;
    }

    const Partition& partition_;
    const IndexIVFTQ& index_;
    const Codec& codec_;
    const std::vector<CodeList>& lists_;
    const std::shared_ptr<const Centroids> before_;
    const bool holds_all_exactly_; ///< every vector is held, so encoding it again costs nothing
    const size_t target_;
    const float fair_; ///< a list's fair share of the vectors
    size_t live_;      ///< cells that are not dropped
    size_t idle_ = 0;  ///< those of them that are small and not filling up
    size_t budget_;    ///< codes that may still be reviewed
    Reviews reviews_;
    Plan plan_;
};

} // namespace

Plan plan_upkeep(const Partition& partition, size_t target, bool release) {
    return Planner(partition, target, release).run();
}

} // namespace faiss_tq
