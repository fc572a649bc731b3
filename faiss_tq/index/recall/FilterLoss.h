#pragma once

#include <atomic>
#include <optional>
#include <string>

#include <faiss_tq/index/ForkSafeMutex.h>
#include <faiss_tq/index/partition/Centroids.h>
#include <faiss_tq/scan/Scan.h>

namespace faiss_tq {

class Partition;

/** Watches what the codes lose under filters, which trials never see. Thread-safe.
 *
 * A filter may pass only vectors from deep in a query's ranking, as on a late page of results.
 * Those lie closer together than the nearest do, so the codes' error reorders more of them.
 */
class FilterLoss {
 public:
    /// With fewer results, their spacing says too little.
    static constexpr size_t kFewestResults = 5;

    /// About the share of query i's results that belongs behind the last of them. `x` is the query.
    static double of(
            const Partition& partition,
            const Centroids& current,
            Scan& scan,
            size_t i,
            const float* x,
            double target);

    bool is_watching() const {
        return !told_;
    }
    /// Takes one query's loss.
    void note(double loss);
    /// For the user, once, if the latest queries have lost clearly more than a target allows.
    std::optional<std::string> advice(double target);

 private:
    ForkSafeMutex mutex_;
    double sum_ = 0, count_ = 0;
    std::atomic<bool> told_{false};
};

} // namespace faiss_tq
