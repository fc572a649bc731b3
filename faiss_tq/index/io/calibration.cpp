#include <faiss_tq/index/io/calibration.h>

#include <algorithm>

namespace faiss_tq::io {

namespace {

/// Version 2 counted the efforts of another rule, in so many steps.
constexpr size_t kStepsOfVersion2 = 192;

template <class Record, class State>
void state_fields(Record& record, State& state) {
    record(state.serial, state.nlist, state.changes, state.credit);
}

// Calls take(values, n) for each array of a level.
template <class Level, class Take>
void for_each_array(Level& level, const Take& take) {
    for (size_t margin = 0; margin < kMargins.size(); margin++) {
        take(level.sums[margin].data(), Trials::kSteps);
        take(level.squares[margin].data(), Trials::kSteps);
    }
    take(level.first_pass.data(), Trials::kSteps);
    take(level.second_pass.data(), kMargins.size());
}

template <class Record, class Counts>
void trial_fields(Record& record, Counts& trials) {
    for (auto& level : trials.levels) {
        record(level.weight, level.squared_weights);
        for_each_array(level, [&](auto* values, size_t n) {
            record.array(values, level.weight > 0 ? n : 0);
        });
    }
}

void skip_trials_of_version_2(RecordReader& record) {
    for (size_t level = 0; level < Trials::kLevels.size(); level++) {
        float weights[2], sums[2 * kStepsOfVersion2];
        record.array(weights, 2);
        record.array(sums, weights[0] > 0 ? std::size(sums) : 0);
    }
}

bool is_sound(const Calibration::State& state, const Trials& trials) {
    bool sound = state.changes >= 0 && state.credit >= 0;
    for (const Trials::Level& level : trials.levels) {
        sound &= std::max(level.weight, level.squared_weights) <= 4 * Calibration::kMostTrials &&
                 (trials.weight() > 0 ? level.weight >= 0.01f && level.squared_weights >= 1e-4f
                                      : level.weight == 0);
        for_each_array(level, [&](const float* values, size_t n) {
            sound &= std::all_of(
                    values, values + n, [](float sum) { return sum >= 0 && sum < 1e30f; });
        });
    }
    return sound;
}

} // namespace

bool needs_calibration(const Partition& partition) {
    return partition.index.recall_target != 0 || partition.calibration.state().queries;
}

void write_calibration(SectionWriter& out, const Partition& partition) {
    const double target = partition.index.recall_target;
    if (target > 0 && partition.index.invlists != nullptr) {
        partition.calibration.curve(partition);
    }
    // A calibration that only a call's own target has asked for would let searches change the file.
    const Calibration::State state =
            needs_calibration(partition) ? partition.calibration.state() : Calibration::State();
    const Trials trials = state.curve ? state.curve->trials : Trials();
    RecordWriter record;
    record(target);
    state_fields(record, state);
    trial_fields(record, trials);
    if (state.queries) {
        record.array(state.queries->data(), state.queries->size());
    }
    out.record("CALI", record);
}

void read_calibration(SectionReader& in, IndexIVFTQ& index) {
    const size_t d = index.codec->layout.d;
    Calibration::State state;
    Trials trials;
    RecordReader record = in.record("CALI");
    record(index.recall_target);
    state_fields(record, state);
    if (in.version() == 2) {
        skip_trials_of_version_2(record);
    } else {
        trial_fields(record, trials);
    }
    require(is_sound(state, trials), "the calibration is out of range");
    if (const size_t count = record.rows_left(d * sizeof(float)); count > 0) {
        require(count <= Calibration::kMostTrials, "the calibration has too many queries");
        std::vector<float> queries(count * d);
        record.array(queries.data(), queries.size());
        index.codec->check_vectors(count, queries.data());
        state.queries = std::make_shared<const std::vector<float>>(std::move(queries));
    }
    if (trials.weight() > 0) {
        state.settle(trials, d);
    }
    Partition::of(index).calibration.restore(std::move(state));
}

} // namespace faiss_tq::io
