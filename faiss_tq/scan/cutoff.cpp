#include <faiss_tq/scan/cutoff.h>

#include <algorithm>
#include <limits>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/codec/Float4.h>

namespace faiss_tq {

namespace {

constexpr float kLargest = std::numeric_limits<float>::max();
constexpr size_t kStripe = 32; // groups whose minima stay in registers together

Float4 lesser(Float4 value, Float4 least) {
    return value < least ? value : least;
}

void group_minima(const float* values, size_t n, size_t groups, float* minima) {
    const size_t whole = n / groups * groups;
    for (size_t stripe = 0; stripe < groups; stripe += kStripe) {
        Float4 least[kStripe / 4];
        std::fill_n(least, kStripe / 4, Float4{} + kLargest);
        for (size_t i = stripe; i < whole; i += groups) {
            for (size_t j = 0; j < kStripe / 4; j++) {
                least[j] = lesser(load4(values + i + 4 * j), least[j]);
            }
        }
        std::memcpy(minima + stripe, least, sizeof(least));
    }
    for (size_t i = 0; i < n - whole; i++) {
        minima[i] = values[whole + i] < minima[i] ? values[whole + i] : minima[i];
    }
}

struct Bracket {
    float below, above;
};

Bracket extremes(const float* values, size_t n) {
    Float4 least = Float4{} + kLargest, most = -least;
    size_t i = 0;
    for (; i + 4 <= n; i += 4) {
        const Float4 four = load4(values + i);
        least = lesser(four, least);
        most = four > most ? four : most;
    }
    Bracket range = {
            std::min({least[0], least[1], least[2], least[3]}),
            std::max({most[0], most[1], most[2], most[3]})};
    for (; i < n; i++) {
        range = {std::min(range.below, values[i]), std::max(range.above, values[i])};
    }
    return range;
}

size_t count_up_to(const float* values, size_t n, float limit) {
    uint32_t count = 0;
    for (size_t i = 0; i < n; i++) {
        count += values[i] <= limit;
    }
    return count;
}

} // namespace

float cutoff(const float* values, size_t n, size_t k, std::vector<float>& scratch) {
    if (k > n) {
        return kLargest;
    }
    const size_t groups = round_up(std::min(n, 3 * k), kStripe), filled = std::min(n, groups);
    scratch.resize(groups);
    float* minima = scratch.data();
    group_minima(values, n, groups, minima);
    auto [low, high] = extremes(minima, filled);
    if (k == 1) {
        return low;
    }
    // Bisection has no branch to mispredict, and it nearly always lands close enough to k.
    for (int step = 0; step < 12; step++) {
        const float middle = low / 2 + high / 2;
        const size_t count = count_up_to(minima, filled, middle);
        if (count >= k && count - k <= k / 8) {
            return middle;
        }
        (count < k ? low : high) = middle;
    }
    std::nth_element(minima, minima + k - 1, minima + filled);
    return minima[k - 1];
}

} // namespace faiss_tq
