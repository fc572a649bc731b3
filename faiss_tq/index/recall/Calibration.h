#pragma once

#include <memory>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include <faiss_tq/index/ForkSafeMutex.h>
#include <faiss_tq/route/RecallCurve.h>

namespace faiss_tq {

class Partition;

/** What an index knows of its own recall, and the rules that keep that fresh. Thread-safe.
 *
 * New trials count by the share of the index that has changed. Each change earns some time for
 * them, and a large share gets them in any case. Work is counted and never timed, so the same calls
 * always give the same calibration.
 */
class Calibration {
 public:
    static constexpr size_t kFewestQueries = 20, kMostTrials = 1024;

    /// All of it is saved.
    struct State {
        std::shared_ptr<const RecallCurve> curve; ///< null before the first trials
        /// The caller's sample of queries, or null.
        std::shared_ptr<const std::vector<float>> queries;
        uint64_t serial = 0; ///< trials so far
        // Since the last trials.
        uint64_t nlist = 0;
        double changes = 0, credit = 0;

        /// Makes the curve of some trials, for an index of dimension d.
        void settle(const Evidence& evidence, size_t d);
    };

    State state() const;
    void restore(State state);

    // For `Partition::commit`.

    void note(const Partition& partition, size_t arrivals, size_t removals);
    /// The old trials no longer count, but serve until `keep_fresh`.
    void outdate();
    void forget();

    // The caller of the rest holds the index's lock.

    /// Null if the index has no entries. It runs the first trials if there have been none.
    std::shared_ptr<const RecallCurve> curve(const Partition& partition);

    /// For the end of a writer's call. If it fails, the old curve stays.
    void keep_fresh(const Partition& partition) noexcept;

    /// Starts anew, with some checked queries or else with stored vectors.
    void calibrate(const Partition& partition, const std::vector<const float*>& queries);

    /// What a search needs for a target, as `curve` has it. If the codes cannot reach that at k, it
    /// sets any `advice`: once for each target, and once more for a range search.
    std::optional<Efforts> efforts(
            const Partition& partition,
            double target,
            size_t k,
            std::optional<std::string>* advice);

 private:
    void run_first_trials(const Partition& partition);

    mutable ForkSafeMutex mutex_;
    State state_;
    std::vector<std::pair<double, bool>> told_;
    size_t latest_changes_ = 0; ///< since `keep_fresh`
    // The latest efforts, which the next search mostly wants too.
    std::shared_ptr<const RecallCurve> efforts_curve_;
    double efforts_target_ = 0;
    Efforts efforts_ = {};
};

} // namespace faiss_tq
