#include <faiss_tq/index/adaptive/upkeep.h>

#include <algorithm>
#include <atomic>
#include <cmath>
#include <new>
#include <utility>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/index/adaptive/reassign.h>
#include <faiss_tq/index/adaptive/survey.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/freed_memory.h>
#include <faiss_tq/index/ivf/opening.h>
#include <faiss_tq/index/kmeans/kmeans.h>

namespace faiss_tq {

namespace {

// A residual this many times the usual size marks a misfit.
constexpr float kMisfit = 1.5f;
// The usual size is the list's own, up to this many times the index's. A list of unrelated groups
// is so loose that any stranger would seem to fit it.
constexpr float kLoosest = 3;
// Where residuals are nearly as long as their vectors, none can be that large. Then this many times
// is enough, if the anchor leaves this share of the vector.
constexpr float kLooseMisfit = 1.15f, kUnexplained = 0.9f;
// What held vectors may add to the imbalance factor.
constexpr double kPileUp = 0.15;

// Copies that take less are in no hurry.
constexpr size_t kTriflingBytes = size_t(2) << 20;

// An index of so few vectors can afford to have each where it belongs.
constexpr size_t kTiny = 3072;

// The most changes that one step answers for, which bounds its time.
constexpr size_t kLongestInterval = 2048;
// The same for the held vectors that it deals with.
constexpr size_t kWaveFloats = size_t(1) << 20;

void fit_centroids(Partition& partition, size_t nlist, size_t n, const float* x) {
    faiss::ClusteringParameters cp;
    cp.max_points_per_centroid = 128; // more gain little, and k-means holds a copy of them
    Replacement empty;
    empty.nlist = nlist;
    empty.centroids = fast_kmeans(cp, partition.codec, nlist, n, x);
    empty.contents = std::make_unique<TQInvertedLists>(nlist, partition.codec.layout);
    empty.states.emplace();
    partition.commit(std::move(empty));
}

// Changes between two upkeeps, all of which may land in one list. A quarter of the room for copies
// at most, so that all of an interval's arrivals can be held.
size_t interval(const Partition& partition) {
    const size_t longest = std::min(held_capacity(partition.codec.layout) / 4, kLongestInterval);
    return std::clamp<size_t>(size_t(partition.index.ntotal) / 12, 256, longest);
}

// Inflows are a moving average over about the last tenth of the index.
std::vector<ListState> with_arrivals_counted(std::vector<ListState> states, size_t ntotal) {
    float arrivals = 0;
    for (const ListState& state : states) {
        arrivals += float(state.arrivals);
    }
    const float pace = 1 / std::max({arrivals, float(ntotal) / 10, 1.0f});
    const float kept = std::max(0.0f, 1 - pace * arrivals);
    for (ListState& state : states) {
        state.inflow = kept * state.inflow + pace * float(std::exchange(state.arrivals, 0));
    }
    return states;
}

Census census_of(const Partition& partition, const std::vector<ListState>& states, size_t changes) {
    Census census;
    for (size_t list_no = 0; list_no < states.size(); list_no++) {
        const ListState& state = states[list_no];
        census.lists.push_back(
                {partition.list_size(list_no), state.ever_filled, state.inflow, state.changes,
                 state.misplaced});
    }
    census.target = target_nlist(partition);
    census.changes = changes;
    census.spill = size_t(partition.spill());
    return census;
}

// The held vectors that one step deals with, oldest first.
struct HeldTurn {
    /// Those that may get lists of their own, if some are due or they pile up; and those that then
    /// choose again.
    std::vector<Slot> waiting, wave;
    /// Those that are then encoded. They go in waves, so that there are enough to draw lists from.
    std::vector<Slot> due;

    explicit HeldTurn(const Partition& partition) {
        const Tally& tally = partition.tally();
        const size_t capacity = held_capacity(partition.codec.layout),
                     room = capacity - capacity / 4;
        if (tally.holds_all_exactly && partition.held() <= room) {
            return;
        }
        std::vector<HeldCopies::Owner> by_age = partition.rows()->held().by_age();
        const std::vector<bool> piles = piled_up(partition, by_age);
        if (!tally.holds_all_exactly) {
            const size_t most = kWaveFloats / partition.codec.layout.padded_d;
            by_age.resize(std::min(by_age.size(), std::max(most, interval(partition))));
        }
        const size_t third = std::max<size_t>(size_t(partition.index.ntotal) / 3, 1024);
        const bool full = tally.holds_all_exactly || partition.held() > std::min(third, room);
        // Stragglers never get many, and go when they have waited for that share of the index.
        auto waited = [&](size_t i) { return tally.arrivals - by_age[i].serial; };
        const size_t bytes = partition.held() * partition.codec.layout.padded_d * sizeof(float);
        const bool overdue = bytes > kTriflingBytes && waited(0) > third;
        for (size_t i = 0; i < by_age.size(); i++) {
            wave.push_back(by_age[i].slot);
            if (!tally.holds_all_exactly &&
                (full || overdue || piles[partition.home_of(by_age[i].slot)])) {
                waiting.push_back(by_age[i].slot);
            }
            if (full || (overdue && waited(i) > kLongestInterval)) {
                due.push_back(by_age[i].slot);
            }
        }
    }

    // The lists into which held vectors crowd, if that makes scans much longer.
    static std::vector<bool> piled_up(
            const Partition& partition, const std::vector<HeldCopies::Owner>& owners) {
        std::vector<double> held(partition.index.nlist);
        for (const HeldCopies::Owner& owner : owners) {
            held[partition.home_of(owner.slot)]++;
        }
        const double usual = double(partition.index.ntotal) / double(held.size());
        double excess = 0;
        std::vector<bool> piles(held.size());
        for (size_t list_no = 0; list_no < held.size(); list_no++) {
            const auto size = double(partition.list_size(list_no)), settled = size - held[list_no];
            piles[list_no] = size > 2 * usual;
            excess += piles[list_no] ? size * size - settled * settled : 0;
        }
        return excess > kPileUp * usual * double(partition.index.ntotal)
                       ? piles
                       : std::vector<bool>(held.size());
    }
};

// The partition is always being trained, so its baseline is its present fit.
void measure_baseline(
        const Partition& partition, const std::vector<ListState>& states, Drift& drift) {
    double spread = 0, measured = 0;
    for (size_t list_no = 0; list_no < states.size(); list_no++) {
        const auto size = double(partition.list_size(list_no));
        spread += double(states[list_no].spread) * size;
        measured += states[list_no].spread > 0 ? size : 0;
    }
    if (2 * measured > double(partition.index.ntotal)) {
        drift.baseline = spread / measured;
        drift.baseline_count = Drift::kWindow;
    }
}

// With another spill, all vectors are misplaced, and get their postings as their lists are tidied.
int reconsider_shape(
        const Partition& partition, size_t changes, Tally& tally, std::vector<ListState>& states) {
    const int present = partition.spill();
    if (!tally.chooses_nlist || partition.stored() == 0) {
        return present;
    }
    survey_index(partition, changes, tally.shape);
    const int spill = tally.shape.choose(
            partition.codec.layout.d, partition.stored(), states.size(), present,
            !tally.chooses_spill);
    for (size_t list_no = 0; spill != present && list_no < states.size(); list_no++) {
        states[list_no].misplaced = uint32_t(partition.list_size(list_no));
    }
    return spill;
}

void run_upkeep(Partition& partition, size_t changes) {
    Tally tally = partition.tally();
    // A tiny index's lists are too short to split as fast as it grows, so it needs seeds too.
    const bool seeds =
            tally.chooses_nlist && (partition.spill() > 1 || partition.stored() <= kTiny);
    const Policy policy =
            seeds ? Policy::for_topics(tally.shape.is_scattered(partition.index.nlist)) : Policy();
    // A huge removal is owed no more steps than it takes to read what is left, and drop all lists.
    tally.changes =
            std::min(tally.changes - changes, partition.stored() + partition.index.nlist * 64);
    std::vector<ListState> states =
            with_arrivals_counted(partition.states(), size_t(partition.index.ntotal));
    const int spill = reconsider_shape(partition, changes, tally, states);
    const HeldTurn turn(partition);
    Census census = census_of(partition, states, changes);
    for (const ListState& state : partition.states()) {
        census.arrivals = std::min(census.arrivals + state.arrivals, changes);
    }
    census.waiting = turn.waiting.size();
    census.only_piled = turn.due.empty();

    Draft draft(partition, states, plan_upkeep(census, policy), policy, turn.waiting);
    std::vector<Slot> held = turn.due;
    if (draft.lists.size() > states.size() && !turn.waiting.empty()) {
        held = turn.wave;
        tally.drift.recent_count = 0; // the recent misfits fit now
    }
    Reshape reshape = reassign(std::move(draft), spill, held, turn.due);
    tally.holds_all_exactly &= turn.due.empty();
    reshape.tally = tally;
    reshape.spill = spill;
    partition.commit(std::move(reshape));

    census.lists = census_of(partition, partition.states(), changes).lists;
    if (partition.stored() <= kTiny) {
        census.changes = partition.stored();
        for (ListCounts& list : census.lists) {
            list.misplaced = list.size;
        }
    }
    if (const Plan plan = plan_tidying(census, policy); !plan.tidies.empty()) {
        partition.commit(
                reassign({partition, partition.states(), plan, policy, {}}, spill, {}, {}));
    }
    measure_baseline(partition, partition.states(), tally.drift);
    partition.commit(tally);
}

} // namespace

size_t target_nlist(const Partition& partition) {
    const IndexIVFTQ& index = partition.index;
    if (partition.tally().chooses_nlist) {
        return partition.tally().shape.nlist_for(size_t(index.ntotal));
    }
    const auto root = size_t(std::sqrt(double(index.ntotal)));
    return index.adaptive ? std::max(partition.tally().base_nlist, root) : index.nlist;
}

bool create_lists(Partition& partition, size_t n, const float* x) {
    // Fewer are held exactly, and upkeep then draws their lists at no cost in precision.
    if (!partition.tally().chooses_nlist || partition.index.ntotal > 0 ||
        n < held_capacity(partition.codec.layout) / 4) {
        return false;
    }
    fit_centroids(partition, Shape().nlist_for(n), n, x);
    Replacement shaped;
    Tally& tally = shaped.tally.emplace(partition.tally());
    tally.shape = survey_vectors(partition, n, x);
    shaped.spill = tally.shape.choose(
            partition.codec.layout.d, n, partition.index.nlist, partition.spill(),
            !tally.chooses_spill, true);
    const size_t nlist = tally.shape.nlist_for(n);
    // The counts were for other lists.
    if (4 * nlist < 3 * partition.index.nlist) {
        tally.shape.fade(0);
        fit_centroids(partition, nlist, n, x);
    }
    partition.commit(std::move(shaped));
    return_freed_memory(n * partition.codec.layout.d * sizeof(float));
    open_fitted_rows(partition, n, x);
    return true;
}

bool is_misfit(const Partition& partition, size_t list_no, const float* rotated, float residual) {
    const std::vector<ListState>& states = partition.states();
    if (states.empty() || partition.tally().holds_all_exactly) {
        return !states.empty();
    }
    const auto overall = float(partition.tally().drift.baseline);
    const float spread = states[list_no].spread;
    const bool measured = overall > 0 && spread < kUnmeasured;
    const float usual = measured ? std::clamp(spread, overall, kLoosest * overall) : spread;
    return residual > kMisfit * usual ||
           (residual > kLooseMisfit * usual &&
            residual > kUnexplained * dot(rotated, rotated, partition.codec.layout.padded_d));
}

size_t rows_until_upkeep(const Partition& partition) {
    const size_t step = interval(partition), most = batch_rows(partition.codec);
    return partition.states().empty() || partition.upkeep_is_paused
                   ? most
                   : std::min(step - partition.tally().changes % step, most);
}

void run_upkeep_if_due(Partition& partition) {
    constexpr size_t kStepsToTrim = 8;
    static std::atomic<size_t> steps{0};
    try {
        while (partition.rows() && !partition.states().empty() && !partition.upkeep_is_paused &&
               partition.tally().changes >= interval(partition)) {
            const size_t held = partition.held();
            run_upkeep(partition, std::min(partition.tally().changes, kLongestInterval));
            // The scratch memory of many steps adds up, as it lands all over the heap.
            if (partition.held() + kLongestInterval / 2 < held || ++steps % kStepsToTrim == 0) {
                return_freed_memory(partition.rough_bytes());
            }
        }
    } catch (const std::bad_alloc&) {
        // The caller's change is made, and must be reported so.
    }
}

} // namespace faiss_tq
