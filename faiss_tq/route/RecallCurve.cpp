#include <faiss_tq/route/RecallCurve.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <numeric>
#include <utility>

namespace faiss_tq {

namespace {

constexpr size_t kDraws = 4;
// Standard errors by which an effort aims above its target.
constexpr double kCushion = 1.5;
// An effort is enough once the lists that it skips lose this share of what is lost anyway.
constexpr double kNegligible = 0.1;
// With fewer codes in all, a narrow margin saves no time to speak of.
constexpr float kTinyIndex = 1024;
// Past the last level, a threshold and its work grow at least so many times as k grows tenfold.
constexpr double kLeastThresholdGrowth = 1.15, kLeastWorkGrowth = 4;
constexpr double kLeastThreshold = 0x1p-10; // that of step 0, but for being 0 there
constexpr float kEndless = std::numeric_limits<float>::max();

uint64_t scramble(uint64_t bits) {
    for (int round = 0; round < 3; round++) {
        bits = (bits ^ bits >> 31) * 0x9e3779b97f4a7c15 + 1;
    }
    return bits ^ bits >> 29;
}

// About normal. Twins have the same cost, so they draw the same noise and stay tied.
float noise_of(float cost, uint64_t seed) {
    uint32_t key;
    std::memcpy(&key, &cost, sizeof(key));
    float sum = 0;
    uint64_t bits = scramble(seed + key);
    for (int byte = 0; byte < 8; byte++, bits >>= 8) {
        sum += float(bits & 255) - 127.5f;
    }
    return sum / 209;
}

size_t step_of(float threshold) {
    const double ratio = std::max(threshold / kLeastThreshold, 1.001);
    const double step = threshold > 0 ? std::ceil(std::log2(ratio) * Trials::kStepsPerDoubling) : 0;
    return step < Trials::kSteps - 1 ? size_t(step) : Trials::kSteps - 1;
}

// Where a rising curve first reaches a value, between two steps. The last step is no finite
// threshold, and is taken whole. Past the end if the curve stays lower.
double step_reaching(const Trials::BySteps& curve, double value) {
    const auto step = size_t(std::lower_bound(curve.begin(), curve.end(), value) - curve.begin());
    if (step <= 1 || step + 1 >= curve.size()) {
        return double(step);
    }
    return double(step) - (curve[step] - value) / (curve[step] - curve[step - 1]);
}

float value_at(const Trials::BySteps& curve, double step) {
    const float below = curve[size_t(step)], above = curve[size_t(std::ceil(step))];
    return below + (above - below) * float(step - std::floor(step));
}

template <size_t N>
void add_scaled(std::array<float, N>& sums, const std::array<float, N>& more, float scale) {
    for (size_t i = 0; i < N; i++) {
        sums[i] += scale * more[i];
    }
}

size_t level_near(size_t k) {
    return k < 4 ? 0 : k < 32 ? 1 : 2;
}

} // namespace

float Trials::threshold_at(double step) {
    if (step == 0 || step > kSteps - 2) {
        return step == 0 ? 0 : kEndless;
    }
    return float(kLeastThreshold * std::exp2(step / kStepsPerDoubling));
}

void Trials::add(size_t level, const Trial& trial, uint64_t seed) {
    const size_t n = trial.neighbours.size(), k = std::min(kLevels[level], n);
    // How often each neighbour is drawn as a true one.
    std::vector<int> draws(n);
    std::vector<std::pair<float, size_t>> drawn(n);
    for (size_t draw = 0; draw < kDraws; draw++) {
        seed = scramble(seed);
        for (size_t i = 0; i < n; i++) {
            const Neighbour& each = trial.neighbours[i];
            drawn[i] = {each.cost + each.deviation * noise_of(each.cost, seed), i};
        }
        std::nth_element(drawn.begin(), drawn.begin() + std::ptrdiff_t(k), drawn.end());
        std::for_each_n(drawn.begin(), k, [&](const auto& truth) { draws[truth.second]++; });
    }

    Level& counts = levels[level];
    counts.weight++;
    counts.squared_weights++;
    for (size_t margin = 0; margin < kMargins.size(); margin++) {
        // A true neighbour enters the results once it is met, and leaves once k cheaper codes are.
        int entering[kSteps + 1] = {}, found = 0;
        std::vector<size_t> earliest; // a heap of the k first steps at which cheaper codes are met
        for (size_t i = 0; i < n; i++) {
            const float threshold = trial.neighbours[i].thresholds[margin];
            const size_t step = std::isinf(threshold) ? kSteps : step_of(threshold);
            entering[step] += draws[i];
            entering[i < k ? kSteps : std::max(earliest[0], step)] -= draws[i];
            earliest.push_back(step);
            std::push_heap(earliest.begin(), earliest.end());
            if (earliest.size() > k) {
                std::pop_heap(earliest.begin(), earliest.end());
                earliest.pop_back();
            }
        }
        for (size_t step = 0; step < kSteps; step++) {
            found += entering[step];
            const float recall = n > 0 ? float(found) / float(kDraws * k) : 1;
            counts.sums[margin][step] += recall;
            counts.squares[margin][step] += recall * recall;
        }
        counts.second_pass[margin] += kSurvivorPrice * float(trial.survivors[margin]);
    }

    BySteps work = {};
    for (const auto& [threshold, codes] : trial.lists) {
        work[step_of(threshold)] += float(codes) + kListPrice;
    }
    std::partial_sum(work.begin(), work.end(), work.begin());
    add_scaled(counts.first_pass, work, 1);
}

void Trials::add(const Trials& others, float scale) {
    for (size_t level = 0; level < levels.size(); level++) {
        const Level& more = others.levels[level];
        Level& counts = levels[level];
        counts.weight += scale * more.weight;
        counts.squared_weights += scale * scale * more.squared_weights;
        for (size_t margin = 0; margin < kMargins.size(); margin++) {
            add_scaled(counts.sums[margin], more.sums[margin], scale);
            add_scaled(counts.squares[margin], more.squares[margin], scale);
        }
        add_scaled(counts.first_pass, more.first_pass, scale);
        add_scaled(counts.second_pass, more.second_pass, scale);
    }
}

Effort Efforts::at(double k) const {
    static_assert(Trials::kLevels[1] == 10 && Trials::kLevels[2] == 100);
    if (k <= 1 || k == 10 || k == 100) {
        return by_level[level_near(size_t(k))];
    }
    const double decades = std::log10(std::min(k, double(kEndless)));
    const size_t level = decades < 1 ? 0 : 1;
    const Effort &below = by_level[level], &above = by_level[level + 1];
    const double share = decades - double(level);
    auto follow = [&](double from, double to, double least_growth) {
        from = std::max(from, kLeastThreshold);
        to = std::max(to, kLeastThreshold);
        const double value =
                share < 1 ? from * std::pow(to / from, share)
                          : std::max(from, to) *
                                    std::pow(std::max(to / from, least_growth), share - 1);
        return float(std::min(value, double(kEndless)));
    };
    return {follow(below.threshold, above.threshold, kLeastThresholdGrowth),
            below.margin + (above.margin - below.margin) * float(std::min(share, 1.0)),
            follow(below.work, above.work, kLeastWorkGrowth), above.recall};
}

RecallCurve::RecallCurve(const Trials& counted, size_t distinct) : trials(counted) {
    for (size_t level = 0; level < means_.size(); level++) {
        const Trials::Level& counts = trials.levels[level];
        const double weight = counts.weight;
        const double count = std::min(weight * weight / counts.squared_weights, double(distinct));
        for (size_t margin = 0; margin < kMargins.size(); margin++) {
            float best = 0, best_assured = 0;
            for (size_t step = 0; step < Trials::kSteps; step++) {
                const double mean = counts.sums[margin][step] / weight;
                const double variance =
                        std::max(counts.squares[margin][step] / weight - mean * mean, 0.0);
                means_[level][margin][step] = best = std::max(best, float(std::min(mean, 1.0)));
                assured_[level][margin][step] = best_assured = std::max(
                        best_assured, float(mean - kCushion * std::sqrt(variance / count)));
            }
        }
    }
}

Effort RecallCurve::effort_for(double target, size_t level) const {
    const Trials::Level& counts = trials.levels[level];
    const double most = means_[level].back().back();
    const double enough = most - kNegligible * (1 - std::min(most, target));
    Effort best = {kEndless, kMargins.back(), kEndless, float(most)};
    const bool is_tiny = counts.first_pass.back() < kTinyIndex * counts.weight;
    for (size_t margin = is_tiny ? kMargins.size() - 1 : 0; margin < kMargins.size(); margin++) {
        const Trials::BySteps& means = means_[level][margin];
        const double step = std::min(
                step_reaching(assured_[level][margin], target), step_reaching(means, enough));
        if (step < Trials::kSteps) {
            const float work = (value_at(counts.first_pass, step) + counts.second_pass[margin]) /
                               counts.weight;
            if (work < best.work) {
                best = {Trials::threshold_at(step), kMargins[margin], work, value_at(means, step)};
            }
        }
    }
    return best;
}

Efforts RecallCurve::efforts(double target) const {
    return {{effort_for(target, 0), effort_for(target, 1), effort_for(target, 2)}};
}

double RecallCurve::recall(double target, size_t k) const {
    return effort_for(target, level_near(k)).recall;
}

double RecallCurve::ceiling(size_t k) const {
    return means_[level_near(k)].back().back();
}

bool RecallCurve::falls_short(double target, size_t k) const {
    return 2 * ceiling(k) - assured_[level_near(k)].back().back() < target;
}

} // namespace faiss_tq
