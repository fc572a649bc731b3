#include <doctest/doctest.h>

#include <algorithm>
#include <set>
#include <vector>

#include <faiss_tq/index/adaptive/planner.h>

#include "Random.h"

using namespace faiss_tq;

namespace {

// Twenty lists of a fair share each, which take equal shares of the arrivals.
Census settled_census() {
    return {std::vector<ListCounts>(20, {200, true, 0.05f}), 20, 1000};
}

Census draw_census(Random& random) {
    Census census;
    census.lists.resize(1 + random.below(60));
    for (ListCounts& list : census.lists) {
        list.size = random.below(size_t(1) << random.below(12));
        list.ever_filled = list.size > 0 || random.coin();
        list.inflow = float(random.below(3)) / float(census.lists.size());
        list.changes = random.below(list.size + 1);
        list.misplaced = random.below(list.size / 4 + 1);
    }
    census.target = 1 + random.below(60);
    census.changes = random.below(size_t(1) << random.below(13));
    census.arrivals = census.changes;
    census.waiting = random.coin() ? 0 : random.below(5000);
    return census;
}

// In the order in which they were chosen.
std::vector<size_t> lists_named(const Plan& plan) {
    std::vector<size_t> named = plan.drops;
    for (const Plan::Fit& fit : plan.fits) {
        named.push_back(fit.list_no);
    }
    named.insert(named.end(), plan.tidies.begin(), plan.tidies.end());
    return named;
}

} // namespace

TEST_CASE("upkeep leaves settled lists alone") {
    CHECK(lists_named(plan_upkeep(settled_census())).empty());
    CHECK(lists_named(plan_tidying(settled_census())).empty());
}

TEST_CASE("a stale list is fitted again, and split into fair shares if it is overgrown") {
    Census census = settled_census();
    census.lists[3] = {1000, true, 0.2f, 800};
    census.lists[7].changes = 100;
    const Plan plan = plan_upkeep(census);
    REQUIRE(lists_named(plan) == std::vector<size_t>({3, 7}));
    REQUIRE(plan.drops.empty());
    CHECK(plan.fair_share == 240);
    CHECK(plan.fits[0].parts == 4);
    CHECK(plan.fits[1].parts == 1);
}

TEST_CASE("idle lists are dropped, but not those that are filling up or have never been filled") {
    Census census = settled_census();
    census.lists[2] = {10, true, 0};
    census.lists[4] = {0, true, 0};
    census.lists[6] = {10, true, 0.1f};
    census.lists[8] = {0, false, 0};
    CHECK(plan_upkeep(census).drops == std::vector<size_t>({4, 2}));
}

TEST_CASE("lists with many misplaced vectors are tidied, the worst first") {
    Census census = settled_census();
    census.lists[1].misplaced = 5;
    census.lists[5].misplaced = 50;
    census.lists[9].misplaced = 90;
    CHECK(plan_tidying(census).tidies == std::vector<size_t>({9, 5}));
}

TEST_CASE("a plan names each list at most once, keeps one, and stops when its reads are spent") {
    Random random(1);
    size_t drops = 0, splits = 0, overdrawn = 0;
    for (int trial = 0; trial < 300; trial++) {
        CAPTURE(trial);
        const Census census = draw_census(random);
        const size_t budget = Policy().reads_per_change * census.changes;
        for (const Plan& plan : {plan_upkeep(census), plan_tidying(census)}) {
            std::set<size_t> seen;
            size_t reads = 0;
            for (const size_t list_no : lists_named(plan)) {
                REQUIRE(seen.insert(list_no).second);
                // The last list may overdraw, or one that is longer than the budget would never
                // split.
                REQUIRE(reads < budget);
                reads += census.lists.at(list_no).size;
            }
            for (const Plan::Fit& fit : plan.fits) {
                REQUIRE(fit.parts >= 1);
                REQUIRE(fit.parts <= census.lists[fit.list_no].size);
                splits += fit.parts > 1;
            }
            REQUIRE(plan.drops.size() < census.lists.size());
            REQUIRE(plan.new_lists * Policy().smallest_new <= census.waiting);
            drops += plan.drops.size();
            overdrawn += reads > budget;
        }
    }
    CHECK_MESSAGE(std::min({drops, splits, overdrawn}) > 20, "each rule must come into play");
}
