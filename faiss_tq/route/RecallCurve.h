// Recall and work as functions of the stop rule's threshold (StopRule.h) and of the cascade's
// margin, for a few values of k.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <vector>

namespace faiss_tq {

/// The margins that trials measure, in deviations.
constexpr std::array<float, 6> kMargins = {1.0f, 1.3f, 1.6f, 2.0f, 2.4f, 3.0f};

/// A visit to a list, and the scoring of a survivor, take about as long as scanning so many codes.
constexpr float kListPrice = 96, kSurvivorPrice = 50;

/// One of the nearest vectors of a trial query.
struct Neighbour {
    float cost;      ///< as its code gives it
    float deviation; ///< of that from its exact cost
    /// For each margin, the least threshold at which a search scores it.
    std::array<float, kMargins.size()> thresholds;
};

/// What one trial has found for one value of k.
struct Trial {
    std::vector<Neighbour> neighbours; ///< in order of cost
    /// For each list, the least threshold at which it is visited, and its codes.
    std::vector<std::pair<float, size_t>> lists;
    std::array<size_t, kMargins.size()> survivors = {};
};

/// Weighted sums over trial queries, in which old ones can count for less.
struct Trials {
    static constexpr std::array<size_t, 3> kLevels = {1, 10, 100};
    /// The first threshold is 0, and the last is without end. The others lie 12% apart.
    static constexpr size_t kStepsPerDoubling = 6, kSteps = 16 * kStepsPerDoubling;
    using BySteps = std::array<float, kSteps>;

    static float threshold_at(double step);

    /// For one value of k.
    struct Level {
        float weight = 0, squared_weights = 0;
        /// Of each query's recall, and of its square, by margin.
        std::array<BySteps, kMargins.size()> sums = {}, squares = {};
        /// Of the work of each pass, in scanned codes.
        BySteps first_pass = {};
        std::array<float, kMargins.size()> second_pass = {};
    };
    std::array<Level, kLevels.size()> levels;

    float weight() const {
        return levels[0].weight;
    }

    /** Counts one query towards a level.
     *
     * The neighbours' exact costs are not known, so some are drawn, by `seed`, from the costs and
     * their deviations. The k cheapest of a draw then stand for the truth.
     */
    void add(size_t level, const Trial& trial, uint64_t seed);
    void add(const Trials& others, float scale = 1);
};

/// How hard a search tries.
struct Effort {
    float threshold, margin;
    float work;   ///< what that takes, in scanned codes
    float recall; ///< and what it gives
};

/// The efforts that reach one target.
struct Efforts {
    std::array<Effort, Trials::kLevels.size()> by_level;

    /// For any k, by a power law between the levels and beyond them.
    Effort at(double k) const;
};

/// What some trials promise. Immutable.
class RecallCurve {
 public:
    /// Each level of the trials has some weight.
    /// @param distinct  the most different queries that the trials can have drawn
    RecallCurve(const Trials& trials, size_t distinct);

    const Trials trials;

    /// The least work that aims a little above the target, by the uncertainty of the trials. If the
    /// codes cannot reach it, they stop where more effort would gain little.
    Efforts efforts(double target) const;

    // These are for the level nearest to k.

    double recall(double target, size_t k) const;
    /// The recall of a search of all lists.
    double ceiling(size_t k) const;
    /// Whether the ceiling lies below a target by more than chance would explain.
    bool falls_short(double target, size_t k) const;

 private:
    using Table = std::array<std::array<Trials::BySteps, kMargins.size()>, Trials::kLevels.size()>;

    Effort effort_for(double target, size_t level) const;

    Table means_, assured_; ///< by level and margin; neither falls as the threshold grows
};

} // namespace faiss_tq
