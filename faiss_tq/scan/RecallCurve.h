// Recall as a function of effort (StopRule.h), for a few values of k.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <vector>

namespace faiss_tq {

/// One of the nearest vectors of a trial query.
struct Neighbour {
    float cost;      ///< as its code gives it
    float deviation; ///< of that from its exact cost
    float effort;    ///< the least at which a search meets it
};

/// Weighted sums over trial queries, in which old ones can count for less.
struct Trials {
    static constexpr std::array<size_t, 3> kLevels = {1, 10, 100};
    /// Efforts lie 6% apart, and the last is without end.
    static constexpr size_t kStepsPerDoubling = 12, kSteps = 16 * kStepsPerDoubling;

    static float effort_at(size_t step);

    /// For one value of k.
    struct Level {
        float weight = 0, squared_weights = 0;
        /// Of each query's recall, and of its square, by step.
        std::array<float, kSteps> sums = {}, squares = {};
    };
    std::array<Level, kLevels.size()> levels;

    float weight() const {
        return levels[0].weight;
    }

    /** Counts one query towards the first few levels, from its neighbours in order of cost.
     *
     * Their exact costs are not known, so some are drawn, by `seed`, from the costs and their
     * deviations. The k cheapest of a draw then stand for the truth.
     */
    void add(const std::vector<Neighbour>& neighbours, size_t level_count, uint64_t seed);
    void add(const Trials& others, float scale = 1);
};

/// The efforts that reach one target.
struct Efforts {
    std::array<float, Trials::kLevels.size()> by_level;

    /// For any k, by a power law between the levels and beyond them.
    float at(double k) const;
};

/// What some trials promise. Immutable.
class RecallCurve {
 public:
    /// Each level of the trials has some weight.
    /// @param distinct  the most different queries that the trials can have drawn
    RecallCurve(const Trials& trials, size_t distinct);

    const Trials trials;

    /// They aim a little above the target, by the uncertainty of the trials. If the codes cannot
    /// reach it, they stop where more effort would gain little.
    Efforts efforts(double target) const;

    // These are for the level nearest to k.

    double recall(double target, size_t k) const;
    /// The recall of a search of all lists.
    double ceiling(size_t k) const;
    /// Whether the ceiling lies below a target by more than chance would explain.
    bool falls_short(double target, size_t k) const;

 private:
    using Row = std::array<float, Trials::kSteps>;

    size_t step_for(double target, size_t level) const;

    // By level. Neither falls as the effort grows.
    std::array<Row, Trials::kLevels.size()> means_, assured_;
};

} // namespace faiss_tq
