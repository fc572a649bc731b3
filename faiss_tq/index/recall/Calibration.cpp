#include <faiss_tq/index/recall/Calibration.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <sstream>
#include <utility>

#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/index/recall/sampling.h>
#include <faiss_tq/index/recall/trials.h>
#include <faiss_tq/kernels/scattered.h>
#include <faiss_tq/scan/Results.h>

namespace faiss_tq {

namespace {

using Guard = std::lock_guard<std::mutex>;

// Trials come at least so many at a time, which share their passes over the lists.
constexpr double kFewestAtOnce = 32;
// With fewer that still count, a curve is too uncertain. The writer then runs more, even past its
// budget. It also does once this share of the index has changed, which they may not be true of.
constexpr double kLeastTrials = 160, kStaleShare = 1.0 / 8;
// The share of a writer's time that trials may take.
constexpr double kTimeShare = 0.1;
// For an index whose searches bring their own targets.
constexpr double kUsualTarget = 0.95;

// The most work, in scanned codes, that a small call spends on earned trials.
constexpr double kMostWorkAtOnce = 3e7;

// About the time of adding a vector, in scanned codes.
double arrival_cost(const Partition& partition) {
    return 5000 + 1500 * (partition.spill() - 1) + double(partition.index.nlist);
}

bool has_entries(const Partition& partition) {
    return partition.has_centroids() && partition.stored() > 0;
}

// The share of the index that is as the last trials saw it, or 0 once that is under a half. A
// change in the count of lists shows that they were drawn anew.
double unchanged_share(const Calibration::State& state, const IndexIVFTQ& index) {
    const double lists = double(std::min<size_t>(state.nlist, index.nlist)) /
                         double(std::max<size_t>(state.nlist, index.nlist));
    const double share = std::min(1 - state.changes / double(index.ntotal), lists * lists);
    return state.curve && share >= 0.5 ? share : 0;
}

// More would only repeat the same queries. `ntotal` is 0 until whoever has put in other lists sets
// it.
double useful_trials(const Calibration::State& state, const Partition& partition) {
    const size_t distinct = state.queries ? state.queries->size() / partition.codec.layout.d
                                          : size_t(partition.index.ntotal);
    return double(std::min(distinct > 0 ? distinct : SIZE_MAX, Calibration::kMostTrials));
}

// The user's queries need no blends beside them, unless they were given for other vectors: before a
// reset, or before there were any.
bool needs_blends(const Calibration::State& state) {
    return !state.queries || !state.curve || state.curve->evidence.blends.levels[0].weight > 0;
}

// The old trials keep at most their share of the index, and of the weight.
Calibration::State with_trials(
        Calibration::State state,
        const Partition& partition,
        double count,
        double kept,
        bool with_blends) {
    static const std::vector<float> none;
    auto run = [&](double wanted) {
        const size_t n = std::max(size_t(std::ceil(wanted)), kFewestTrials);
        const Evidence found = run_trials(
                partition, n, state.queries ? *state.queries : none, with_blends, state.serial);
        state.serial += n;
        return found;
    };
    Evidence evidence = run(count);
    if (kept > 0) {
        const Evidence& old = state.curve->evidence;
        const double target = partition.index.recall_target;
        const double least = std::min(kLeastTrials, useful_trials(state, partition));
        if (!state.curve->is_contradicted(evidence, target > 0 ? target : kUsualTarget)) {
            const double most = evidence.count * kept / std::max(1 - kept, 1e-9);
            evidence.add(old, float(std::min(kept, most / old.count)));
        } else if (evidence.count < least) {
            evidence.add(run(least - evidence.count));
        }
    }
    state.settle(evidence, partition.codec.layout.d);
    state.nlist = partition.index.nlist;
    state.changes = state.credit = 0;
    return state;
}

std::string advice_on_bits(const Codec& codec, double target, size_t k, double ceiling) {
    // Each further bit halves what the codes lose, and the lists that are skipped need some room.
    const double excess = std::clamp((1 - ceiling) / (0.8 * (1 - target)), 1.0, 256.0);
    const int bits = codec.layout.magnitude_bits + 1 + int(std::ceil(std::log2(excess)));
    std::ostringstream message;
    message << "recall_target is " << target << ", but the codes of " << codec.spelling();
    message.precision(3);
    message << " reach only about " << ceiling << " on these vectors "
            << (k == Results::kAll ? "in a range search" : "at k = " + std::to_string(k))
            << ", so searches aim just under that. ";
    if (bits <= 8) {
        message << "With " << bits << " bits, TQ" << bits << " would reach it.";
    } else {
        message << "It needs more than the 8 bits of TQ8: add RFlat, with a k_factor of 2 or more.";
    }
    return message.str();
}

} // namespace

void Calibration::State::settle(const Evidence& evidence, size_t d) {
    curve = std::make_shared<RecallCurve>(evidence, queries ? queries->size() / d : SIZE_MAX);
}

Calibration::State Calibration::state() const {
    const Guard guard(mutex_);
    return state_;
}

void Calibration::restore(State state) {
    const Guard guard(mutex_);
    std::swap(state_, state);
}

void Calibration::note(const Partition& partition, size_t arrivals, size_t removals) {
    const Guard guard(mutex_);
    latest_changes_ += arrivals + removals;
    state_.changes += double(arrivals + removals);
    state_.credit += kTimeShare * double(arrivals) * arrival_cost(partition);
}

void Calibration::outdate() {
    const Guard guard(mutex_);
    state_.nlist = 0;
}

void Calibration::forget() {
    restore({nullptr, state().queries});
}

void Calibration::run_first_trials(const Partition& partition) {
    if (!state_.curve && has_entries(partition)) {
        state_ = with_trials(state_, partition, useful_trials(state_, partition), 0, true);
    }
}

std::shared_ptr<const RecallCurve> Calibration::curve(const Partition& partition) {
    const Guard guard(mutex_);
    run_first_trials(partition);
    return state_.curve;
}

// Searches go on meanwhile with the old curve.
void Calibration::keep_fresh(const Partition& partition) noexcept {
    const State before = state();
    const auto latest = double(std::exchange(latest_changes_, 0));
    if (partition.index.ntotal == 0 || partition.upkeep_is_paused ||
        !(before.curve || partition.index.recall_target > 0)) {
        return;
    }
    const double kept = unchanged_share(before, partition.index);
    const double counted = kept > 0 ? kept * before.curve->evidence.count : 0;
    const double useful = useful_trials(before, partition), scale = useful / kMostTrials;
    const double cost =
            trial_cost(partition) * (1 + double(needs_blends(before)) / kTrialsPerBlend);
    const double allowed = std::max(
            kMostWorkAtOnce + kTimeShare * latest * arrival_cost(partition), kFewestAtOnce * cost);
    const double earned = std::min(std::min(before.credit, allowed) / cost, useful - counted);
    const double least = std::min(kLeastTrials, 0.75 * useful);
    double count = earned >= kFewestAtOnce ? earned : 0;
    if (!before.curve) {
        // Nobody may ever search it at this size, so its first trials wait until they are earned.
        const double first = std::min(useful / 2, kLeastTrials);
        count = before.credit >= first * cost ? std::max(earned, first) : 0;
    } else if (kept == 0) {
        count = std::max({count, std::min(2 * least * scale, allowed / cost), least});
    } else if (counted < least || 1 - kept >= kStaleShare) {
        const double share = std::max(kFewestAtOnce, least * (1 - kept));
        count = std::min(std::max({count, share, least - counted}), useful);
    }
    try {
        if (count > 0 && has_entries(partition)) {
            restore(with_trials(before, partition, count, kept, needs_blends(before)));
        }
    } catch (const std::exception&) {
        // The caller's change is made, and must be reported so. The next one tries again.
    }
}

void Calibration::calibrate(const Partition& partition, const std::vector<const float*>& queries) {
    const size_t d = partition.codec.layout.d, n = queries.size(), count = std::min(n, kMostTrials);
    State fresh;
    if (count > 0) {
        // Trials take them in turn, so each run of them should come from all over the sample.
        std::vector<size_t> rows(count);
        for (size_t i = 0; i < count; i++) {
            rows[i] = row_from_part(i, count, n, 0);
        }
        std::sort(rows.begin(), rows.end(), [](uint64_t a, uint64_t b) {
            return scattered(a) < scattered(b);
        });
        std::vector<float> sample;
        for (const size_t row : rows) {
            sample.insert(sample.end(), queries[row], queries[row] + d);
        }
        fresh.queries = std::make_shared<const std::vector<float>>(std::move(sample));
    }
    if (has_entries(partition)) {
        fresh = with_trials(fresh, partition, useful_trials(fresh, partition), 0, n == 0);
    }
    restore(std::move(fresh));
}

std::optional<Efforts> Calibration::efforts(
        const Partition& partition, double target, size_t k, std::optional<std::string>* advice) {
    const Guard guard(mutex_);
    run_first_trials(partition);
    if (!state_.curve) {
        return std::nullopt;
    }
    if (efforts_curve_ != state_.curve || efforts_target_ != target) {
        efforts_ = state_.curve->efforts(target);
        efforts_curve_ = state_.curve;
        efforts_target_ = target;
    }
    const std::pair<double, bool> subject = {target, k == Results::kAll};
    if (advice != nullptr && state_.curve->falls_short(target, k) &&
        std::find(told_.begin(), told_.end(), subject) == told_.end() &&
        !(partition.exact_source && partition.exact_source->reranks())) {
        told_.push_back(subject);
        *advice = advice_on_bits(partition.codec, target, k, state_.curve->ceiling(k));
    }
    return efforts_;
}

} // namespace faiss_tq
