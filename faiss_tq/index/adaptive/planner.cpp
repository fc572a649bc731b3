#include <faiss_tq/index/adaptive/planner.h>

#include <algorithm>
#include <cmath>

namespace faiss_tq {

namespace {

class Planner {
 public:
    Planner(const Census& census, const Policy& policy)
        : census_(census),
          policy_(policy),
          lists_(census.lists),
          taken_(lists_.size()),
          live_(lists_.size()),
          reads_left_((policy.reads_per_change + census.spill - 1) * census.changes) {
        for (const ListCounts& list : lists_) {
            total_ += float(list.size);
        }
        plan_.fair_share = std::max(total_ / float(census.target), float(policy.smallest_share));
    }

    Plan upkeep() {
        plan_lists_for_held();
        drop_small_lists();
        fit_changed_lists();
        if (total_ >= float(policy_.smallest_share * live_)) {
            const float affordable = float(census_.arrivals) / plan_.fair_share + 1;
            plan_.seeds = size_t(std::min(lacking(policy_.seeded), affordable));
        }
        plan_.follows = true;
        return plan_;
    }

    Plan tidying() {
        auto excess = [&](const ListCounts& list) {
            return list.size > 0 ? float(list.misplaced) / float(list.size) - policy_.untidy : 0;
        };
        for (const size_t list_no : by_need(excess)) {
            if (reads_left_ > 0) {
                plan_.tidies.push_back(take(list_no));
            }
        }
        return plan_;
    }

 private:
    float outlook(const ListCounts& list) const {
        return (float(list.size) + list.inflow * total_) / plan_.fair_share;
    }

    bool crowded() const {
        return float(live_) > policy_.crowded * float(census_.target);
    }

    // How many lists short it is of a multiple of those aimed at.
    float lacking(float times) const {
        return crowded() ? 0 : std::max(times * float(census_.target) - float(live_ - idle_), 0.0f);
    }

    // Those that only pile up lose no precision yet. Unless lists are scarce, it is enough that
    // their largest clusters leave the pile.
    void plan_lists_for_held() {
        const size_t each = std::clamp(
                size_t(policy_.new_share * plan_.fair_share), policy_.smallest_new,
                policy_.largest_new);
        plan_.clusters = plan_.new_lists = std::min(census_.waiting / each, census_.target);
        if (census_.only_piled) {
            const size_t room = std::max(size_t(lacking(policy_.scarce)), plan_.clusters / 3 + 1);
            plan_.new_lists = std::min(plan_.clusters, room);
        }
    }

    // The lists that are still free and have a need above 0, the neediest first.
    template <class Need>
    std::vector<size_t> by_need(const Need& need) const {
        std::vector<size_t> chosen;
        for (size_t list_no = 0; list_no < lists_.size(); list_no++) {
            if (!taken_[list_no] && need(lists_[list_no]) > 0) {
                chosen.push_back(list_no);
            }
        }
        std::stable_sort(chosen.begin(), chosen.end(), [&](size_t a, size_t b) {
            return need(lists_[a]) > need(lists_[b]);
        });
        return chosen;
    }

    size_t take(size_t list_no, bool rewritten = false) {
        taken_[list_no] = true;
        reads_left_ -=
                std::min(reads_left_, lists_[list_no].size * (rewritten ? census_.spill : 1));
        return list_no;
    }

    // A list that has never had a vector stays while there is room, as training may know of data
    // that is still to come. So do all short ones while the index is small.
    void drop_small_lists() {
        const bool small_index = plan_.fair_share <= 2 * float(policy_.smallest_share);
        // Each list that goes feeds its neighbours, so only a few that hold vectors go at once.
        const size_t reserve = reads_left_ - reads_left_ / 4;
        for (const size_t list_no :
             by_need([&](const ListCounts& list) { return policy_.stunted - outlook(list); })) {
            const ListCounts& list = lists_[list_no];
            const bool idle = outlook(list) < policy_.idle;
            const bool goes =
                    crowded() || (list.ever_filled && (list.size == 0 || (idle && !small_index)));
            if (goes && live_ > 1 && reads_left_ > reserve) {
                plan_.drops.push_back(take(list_no, true));
                live_--;
            } else {
                idle_ += idle;
            }
        }
    }

    size_t parts_for(const ListCounts& list) const {
        const bool scarce = lacking(policy_.scarce) > 0;
        const float shares = float(list.size) / plan_.fair_share;
        const bool splits =
                outlook(list) >= (scarce ? policy_.overgrown_if_scarce : policy_.overgrown) &&
                shares >= policy_.earliest_split && list.size >= 2 * policy_.smallest_share;
        return splits ? std::max<size_t>(size_t(std::lround(shares)), 2) : 1;
    }

    // Those with the most changes go first, so the busiest split while there are too few lists.
    void fit_changed_lists() {
        auto changes_if_stale = [&](const ListCounts& list) {
            const bool stale = list.size >= policy_.fewest_to_fit &&
                               float(list.changes) >= policy_.stale * float(list.size);
            return stale ? list.changes : 0;
        };
        for (const size_t list_no : by_need(changes_if_stale)) {
            if (reads_left_ > 0) {
                const size_t parts = parts_for(lists_[list_no]);
                plan_.fits.push_back({take(list_no, parts > 1), parts});
                live_ += parts - 1;
            }
        }
    }

    const Census& census_;
    const Policy& policy_;
    const std::vector<ListCounts>& lists_;
    std::vector<bool> taken_;
    float total_ = 0;
    size_t live_;     ///< lists that are not dropped
    size_t idle_ = 0; ///< those of them that are small and not filling up
    size_t reads_left_;
    Plan plan_;
};

} // namespace

Plan plan_upkeep(const Census& census, const Policy& policy) {
    return Planner(census, policy).upkeep();
}

Plan plan_tidying(const Census& census, const Policy& policy) {
    return Planner(census, policy).tidying();
}

} // namespace faiss_tq
