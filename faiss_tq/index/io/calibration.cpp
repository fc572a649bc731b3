#include <faiss_tq/index/io/calibration.h>

#include <algorithm>

namespace faiss_tq::io {

namespace {

template <class Record, class State, class Counts>
void calibration_fields(Record& record, State& state, Counts& trials) {
    record(state.serial, state.nlist, state.changes, state.credit);
    for (auto& level : trials.levels) {
        record(level.weight, level.squared_weights);
        record.array(level.sums.data(), level.weight > 0 ? Trials::kSteps : 0);
        record.array(level.squares.data(), level.weight > 0 ? Trials::kSteps : 0);
    }
}

bool is_sound(const Calibration::State& state, const Trials& trials) {
    auto in_range = [](float sum) { return sum >= 0 && sum <= 4 * Calibration::kMostTrials; };
    auto level_is_sound = [&](const Trials::Level& level) {
        return in_range(level.weight) && in_range(level.squared_weights) &&
               (trials.weight() > 0 ? level.weight >= 1 && level.squared_weights >= 1
                                    : level.weight == 0) &&
               std::all_of(level.sums.begin(), level.sums.end(), in_range) &&
               std::all_of(level.squares.begin(), level.squares.end(), in_range);
    };
    return state.changes >= 0 && state.credit >= 0 &&
           std::all_of(trials.levels.begin(), trials.levels.end(), level_is_sound);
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
    calibration_fields(record, state, trials);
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
    calibration_fields(record, state, trials);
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
