#include <faiss_tq/route/RecallCurve.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <numeric>
#include <utility>

#include <faiss_tq/kernels/scattered.h>

namespace faiss_tq {

namespace {

constexpr size_t kDraws = 4;
// Standard errors by which an effort aims above its target. Blends only stand in for real queries.
constexpr double kCushion = 1.5, kBlendCushion = 1;
// Newer trials that fall short by so many contradict a curve.
constexpr double kContradiction = 3;
// A distance is far at so many deviations above the mean of the logarithms.
constexpr double kFar = 1.5;
// An effort is enough once the lists that it skips lose this share of what is lost anyway.
constexpr double kNegligible = 0.1;
// With fewer codes in all, a narrow margin saves no time to speak of.
constexpr float kTinyIndex = 1024;
// Past the last level, the work grows at least so many times as k grows tenfold.
constexpr double kLeastWorkGrowth = 4;
constexpr double kLeastThreshold = 0x1p-10; // that of step 0, but for being 0 there
constexpr float kEndless = std::numeric_limits<float>::max();

uint64_t scramble(uint64_t bits) {
    for (int round = 0; round < 3; round++) {
        bits = scattered(bits ^ bits >> 31) + 1;
    }
    return bits ^ bits >> 29;
}

// About normal. Ties have the same cost, so they draw the same noise and stay tied.
float noise_of(float cost, uint64_t seed) {
    uint32_t key;
    std::memcpy(&key, &cost, sizeof(key));
    float sum = 0;
    uint64_t bits = scramble(seed + key);
    for (int byte = 0; byte < 8; byte++, bits >>= 8) {
        sum += float(bits & 255) - 127.5f;
    }
    return sum / 209; // the deviation of such a sum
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

struct Estimate {
    double mean, variance;
    double count; ///< of equal trials that would be as certain
};

Estimate recall_at(const Trials::Level& counts, size_t margin, double step) {
    const double weight = counts.weight, mean = value_at(counts.sums[margin], step) / weight;
    return {mean, std::max(value_at(counts.squares[margin], step) / weight - mean * mean, 0.0),
            weight * weight / counts.squared_weights};
}

float far_distance(const Trials::Level& counts) {
    const double mean = double(counts.distances) / counts.weight;
    const double variance = std::max(counts.squared_distances / counts.weight - mean * mean, 0.0);
    return float(std::clamp<double>(std::exp(mean + kFar * std::sqrt(variance)), 1e-30, kEndless));
}

} // namespace

std::vector<float> chances_of_truth(
        const std::vector<Neighbour>& neighbours, size_t k, uint64_t seed) {
    const size_t n = neighbours.size();
    std::vector<float> chances(n), drawn(n);
    for (size_t draw = 0; n > 0 && draw < kDraws; draw++) {
        seed = scramble(seed);
        for (size_t i = 0; i < n; i++) {
            const Neighbour& each = neighbours[i];
            drawn[i] = each.cost + each.deviation * noise_of(each.cost, seed);
        }
        std::vector<float> sorted = drawn;
        const auto last = sorted.begin() + std::ptrdiff_t(std::min(k, n) - 1);
        std::nth_element(sorted.begin(), last, sorted.end());
        for (size_t i = 0; i < n; i++) {
            chances[i] += drawn[i] <= *last ? 1.0f / kDraws : 0;
        }
    }
    return chances;
}

float Trials::threshold_at(double step) {
    if (step == 0 || step > kSteps - 2) {
        return step == 0 ? 0 : kEndless;
    }
    return float(kLeastThreshold * std::exp2(step / kStepsPerDoubling));
}

void Trials::add(size_t level, const Trial& trial, uint64_t seed) {
    const size_t n = trial.neighbours.size(), k = std::min(kLevels[level], n);
    const std::vector<float> chances = chances_of_truth(trial.neighbours, k, seed);
    const float weight = trial.weight;
    const float distance = std::log(std::clamp(trial.distance, 1e-30f, kEndless));
    Level& counts = levels[level];
    counts.weight += weight;
    counts.squared_weights += weight * weight;
    counts.distances += weight * distance;
    counts.squared_distances += weight * distance * distance;
    for (size_t margin = 0; margin < kMargins.size(); margin++) {
        // A true neighbour enters the results once it is met, and leaves once k cheaper codes are.
        float entering[kSteps + 1] = {}, found = 0;
        std::vector<size_t> earliest; // a heap of the k first steps at which cheaper codes are met
        for (size_t i = 0; i < n; i++) {
            const float threshold = trial.neighbours[i].thresholds[margin];
            const size_t step = std::isinf(threshold) ? kSteps : step_of(threshold);
            entering[step] += chances[i];
            entering[i < k ? kSteps : std::max(earliest[0], step)] -= chances[i];
            earliest.push_back(step);
            std::push_heap(earliest.begin(), earliest.end());
            if (earliest.size() > k) {
                std::pop_heap(earliest.begin(), earliest.end());
                earliest.pop_back();
            }
        }
        for (size_t step = 0; step < kSteps; step++) {
            found += entering[step];
            const float recall = n > 0 ? found / float(k) : 1;
            counts.sums[margin][step] += weight * recall;
            counts.squares[margin][step] += weight * recall * recall;
        }
        counts.second_pass[margin] += weight * kSurvivorPrice * float(trial.survivors[margin]);
    }

    BySteps work = {};
    for (const auto& [threshold, codes] : trial.lists) {
        work[step_of(threshold)] += float(codes) + kListPrice;
    }
    std::partial_sum(work.begin(), work.end(), work.begin());
    add_scaled(counts.first_pass, work, weight);
}

void Trials::add(const Trials& others, float scale) {
    for (size_t level = 0; level < levels.size(); level++) {
        const Level& more = others.levels[level];
        Level& counts = levels[level];
        counts.weight += scale * more.weight;
        counts.squared_weights += scale * scale * more.squared_weights;
        counts.distances += scale * more.distances;
        counts.squared_distances += scale * more.squared_distances;
        for (size_t margin = 0; margin < kMargins.size(); margin++) {
            add_scaled(counts.sums[margin], more.sums[margin], scale);
            add_scaled(counts.squares[margin], more.squares[margin], scale);
        }
        add_scaled(counts.first_pass, more.first_pass, scale);
        add_scaled(counts.second_pass, more.second_pass, scale);
    }
}

void Evidence::add(const Evidence& others, float scale) {
    queries.add(others.queries, scale);
    blends.add(others.blends, scale);
    count += scale * others.count;
}

Effort Efforts::at(double k) const {
    static_assert(Trials::kLevels[1] == 10 && Trials::kLevels[2] == 100);
    if (k <= 1 || k == 10 || k == 100) {
        return by_level[level_near(size_t(k))];
    }
    const double decades = std::log10(std::min(k, double(kEndless)));
    const size_t level = decades < 1 ? 0 : 1;
    const Effort &below = by_level[level], &above = by_level[level + 1];
    const double share = std::min(decades - double(level), 1.0);
    auto between = [&](double from, double to, double least) {
        from = std::max(from, least);
        return float(from * std::pow(std::max(to, least) / from, share));
    };
    const double growth = std::max(double(above.work) / below.work, kLeastWorkGrowth);
    const double work =
            between(below.work, above.work, 1) * std::pow(growth, std::max(decades - 2, 0.0));
    return {between(below.threshold, above.threshold, kLeastThreshold),
            below.margin + (above.margin - below.margin) * float(share),
            float(std::min<double>(kEndless, work)), above.recall,
            between(below.far, above.far, 1e-30)};
}

RecallCurve::Curves::Curves(const Trials::Level& counts, size_t distinct, double cushion) {
    for (size_t margin = 0; margin < kMargins.size(); margin++) {
        float best = 0, best_assured = 0;
        for (size_t step = 0; step < Trials::kSteps; step++) {
            const auto [mean, variance, count] = recall_at(counts, margin, double(step));
            const double error = std::sqrt(variance / std::min(count, double(distinct)));
            means[margin][step] = best = std::max(best, float(std::min(mean, 1.0)));
            assured[margin][step] = best_assured =
                    std::max(best_assured, float(mean - cushion * error));
        }
    }
}

double RecallCurve::Curves::step_for(double target, size_t margin) const {
    const double most = means.back().back();
    const double enough = most - kNegligible * (1 - std::min(most, target));
    return std::min(step_reaching(assured[margin], target), step_reaching(means[margin], enough));
}

RecallCurve::RecallCurve(const Evidence& counted, size_t distinct) : evidence(counted) {
    for (size_t level = 0; level < kinds_.size(); level++) {
        kinds_[level].emplace_back(evidence.queries.levels[level], distinct, kCushion);
        if (evidence.blends.levels[level].weight > 0) {
            kinds_[level].emplace_back(evidence.blends.levels[level], distinct, kBlendCushion);
        }
    }
}

RecallCurve::Choice RecallCurve::choose(double target, size_t level) const {
    const Trials::Level& counts = evidence.queries.levels[level];
    Choice best = {kMargins.size() - 1, Trials::kSteps - 1, kEndless};
    const bool is_tiny = counts.first_pass.back() < kTinyIndex * counts.weight;
    for (size_t margin = is_tiny ? best.margin : 0; margin < kMargins.size(); margin++) {
        double step = 0;
        for (const Curves& kind : kinds_[level]) {
            step = std::max(step, kind.step_for(target, margin));
        }
        if (step < Trials::kSteps) {
            const float work = (value_at(counts.first_pass, step) + counts.second_pass[margin]) /
                               counts.weight;
            best = work < best.work ? Choice{margin, step, work} : best;
        }
    }
    return best;
}

Effort RecallCurve::effort_for(double target, size_t level) const {
    const auto [margin, step, work] = choose(target, level);
    float recall = 1;
    for (const Curves& kind : kinds_[level]) {
        recall = std::min(recall, value_at(kind.means[margin], step));
    }
    const Trials& furthest = kinds_[level].size() > 1 ? evidence.blends : evidence.queries;
    return {Trials::threshold_at(step), kMargins[margin], work, recall,
            far_distance(furthest.levels[level])};
}

Efforts RecallCurve::efforts(double target) const {
    return {{effort_for(target, 0), effort_for(target, 1), effort_for(target, 2)}};
}

double RecallCurve::recall(double target, size_t k) const {
    return effort_for(target, level_near(k)).recall;
}

double RecallCurve::ceiling(size_t k) const {
    double least = 1;
    for (const Curves& kind : kinds_[level_near(k)]) {
        least = std::min<double>(least, kind.means.back().back());
    }
    return least;
}

bool RecallCurve::falls_short(double target, size_t k) const {
    for (const Trials* kind : {&evidence.queries, &evidence.blends}) {
        if (const Trials::Level& counts = kind->levels[level_near(k)]; counts.weight > 0) {
            const auto [mean, variance, count] =
                    recall_at(counts, kMargins.size() - 1, Trials::kSteps - 1);
            if (mean + kCushion * std::sqrt(variance / count) < target) {
                return true;
            }
        }
    }
    return false;
}

bool RecallCurve::is_contradicted(const Evidence& newer, double target) const {
    const size_t level = level_near(10);
    const Choice choice = choose(target, level);
    for (const auto kind : {&Evidence::queries, &Evidence::blends}) {
        const Trials::Level &ours = (evidence.*kind).levels[level],
                            &theirs = (newer.*kind).levels[level];
        if (ours.weight > 0 && theirs.weight > 0) {
            const Estimate before = recall_at(ours, choice.margin, choice.step);
            const Estimate now = recall_at(theirs, choice.margin, choice.step);
            const double variance = (before.variance + now.variance) / 2;
            if (std::min(before.mean, target) - now.mean >
                kContradiction * std::sqrt(variance / before.count + variance / now.count)) {
                return true;
            }
        }
    }
    return false;
}

} // namespace faiss_tq
