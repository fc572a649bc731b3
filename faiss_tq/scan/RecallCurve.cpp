#include <faiss_tq/scan/RecallCurve.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <utility>

namespace faiss_tq {

namespace {

constexpr size_t kDraws = 4;
// Standard errors by which an effort aims above its target.
constexpr double kCushion = 1.5;
// An effort is enough once the lists that it skips lose this share of what is lost anyway.
constexpr double kNegligible = 0.1;
// Past the last level, effort is taken to grow at least as fast as this power of k.
constexpr double kLeastGrowth = 0.6;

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

size_t step_of(float effort) {
    const float step = std::ceil(std::log2(std::max(effort, 1.0f)) * Trials::kStepsPerDoubling);
    return step < Trials::kSteps - 1 ? size_t(step) : Trials::kSteps - 1;
}

size_t level_near(size_t k) {
    return k < 4 ? 0 : k < 32 ? 1 : 2;
}

} // namespace

float Trials::effort_at(size_t step) {
    return step + 1 < kSteps ? std::exp2(float(step) / kStepsPerDoubling)
                             : std::numeric_limits<float>::max();
}

void Trials::add(const std::vector<Neighbour>& neighbours, size_t level_count, uint64_t seed) {
    const size_t n = neighbours.size();
    std::vector<size_t> steps(n), earlier;
    std::vector<std::pair<float, size_t>> drawn(n);
    std::transform(neighbours.begin(), neighbours.end(), steps.begin(), [](const Neighbour& each) {
        return step_of(each.effort);
    });
    // A true neighbour enters the results once it is met, and leaves once k cheaper codes are.
    int entering[kLevels.size()][kSteps] = {};
    for (size_t draw = 0; draw < kDraws; draw++) {
        seed = scramble(seed);
        for (size_t i = 0; i < n; i++) {
            const auto& [cost, deviation, effort] = neighbours[i];
            drawn[i] = {cost + deviation * noise_of(cost, seed), i};
        }
        auto end = drawn.end();
        for (size_t level = level_count; level-- > 0;) {
            const auto k = std::ptrdiff_t(std::min(kLevels[level], n));
            std::nth_element(drawn.begin(), drawn.begin() + k, end);
            end = drawn.begin() + k;
            std::for_each(drawn.begin(), end, [&](const std::pair<float, size_t>& truth) {
                const size_t i = truth.second;
                entering[level][steps[i]]++;
                if (i >= size_t(k)) {
                    earlier.assign(steps.begin(), steps.begin() + std::ptrdiff_t(i));
                    std::nth_element(earlier.begin(), earlier.begin() + k - 1, earlier.end());
                    entering[level][std::max(earlier[size_t(k) - 1], steps[i])]--;
                }
            });
        }
    }
    for (size_t level = 0; level < level_count; level++) {
        Level& counts = levels[level];
        counts.weight++;
        counts.squared_weights++;
        const auto all = float(kDraws * std::min(kLevels[level], n));
        int found = 0;
        for (size_t step = 0; step < kSteps; step++) {
            found += entering[level][step];
            const float recall = n > 0 ? float(found) / all : 1;
            counts.sums[step] += recall;
            counts.squares[step] += recall * recall;
        }
    }
}

void Trials::add(const Trials& others, float scale) {
    for (size_t level = 0; level < levels.size(); level++) {
        const Level& more = others.levels[level];
        Level& counts = levels[level];
        counts.weight += scale * more.weight;
        counts.squared_weights += scale * scale * more.squared_weights;
        for (size_t step = 0; step < kSteps; step++) {
            counts.sums[step] += scale * more.sums[step];
            counts.squares[step] += scale * more.squares[step];
        }
    }
}

float Efforts::at(double k) const {
    static_assert(Trials::kLevels[1] == 10 && Trials::kLevels[2] == 100);
    const double decades = std::log10(std::clamp(k, 1.0, std::numeric_limits<double>::max()));
    const size_t level = std::min(size_t(decades), by_level.size() - 1);
    const double growth =
            level + 1 < by_level.size()
                    ? double(by_level[level + 1]) / by_level[level]
                    : std::max(double(by_level[2]) / by_level[1], std::pow(10, kLeastGrowth));
    return float(std::min<double>(
            by_level[level] * std::pow(growth, decades - double(level)),
            std::numeric_limits<float>::max()));
}

RecallCurve::RecallCurve(const Trials& counted, size_t distinct) : trials(counted) {
    for (size_t level = 0; level < means_.size(); level++) {
        const Trials::Level& counts = trials.levels[level];
        const double weight = counts.weight;
        const double count = std::min(weight * weight / counts.squared_weights, double(distinct));
        float best = 0, best_assured = 0;
        for (size_t step = 0; step < Trials::kSteps; step++) {
            const double mean = counts.sums[step] / weight;
            const double variance = std::max(counts.squares[step] / weight - mean * mean, 0.0);
            means_[level][step] = best = std::max(best, float(std::min(mean, 1.0)));
            assured_[level][step] = best_assured =
                    std::max(best_assured, float(mean - kCushion * std::sqrt(variance / count)));
        }
    }
}

size_t RecallCurve::step_for(double target, size_t level) const {
    auto first_at = [](const Row& row, double least) {
        return size_t(std::lower_bound(row.begin(), row.end() - 1, least) - row.begin());
    };
    const double most = means_[level].back();
    return std::min(
            first_at(assured_[level], target),
            first_at(means_[level], most - kNegligible * (1 - std::min(most, target))));
}

Efforts RecallCurve::efforts(double target) const {
    Efforts found;
    for (size_t level = 0; level < found.by_level.size(); level++) {
        found.by_level[level] = Trials::effort_at(step_for(target, level));
    }
    return found;
}

double RecallCurve::recall(double target, size_t k) const {
    return means_[level_near(k)][step_for(target, level_near(k))];
}

double RecallCurve::ceiling(size_t k) const {
    return means_[level_near(k)].back();
}

bool RecallCurve::falls_short(double target, size_t k) const {
    return 2 * ceiling(k) - assured_[level_near(k)].back() < target;
}

} // namespace faiss_tq
