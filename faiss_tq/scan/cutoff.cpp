#include <faiss_tq/scan/cutoff.h>

#include <algorithm>
#include <limits>

#include <faiss_tq/codec/CodeLayout.h>

namespace faiss_tq {

float cutoff(const float* values, size_t n, size_t k, std::vector<float>& scratch) {
    constexpr float kLargest = std::numeric_limits<float>::max();
    if (k > n) {
        return kLargest;
    }
    const size_t groups = std::min(n, round_up(3 * k, 32));
    scratch.assign(groups, kLargest);
    float* minima = scratch.data();
    for (size_t first = 0; first < n; first += groups) {
        const size_t count = std::min(groups, n - first);
        for (size_t i = 0; i < count; i++) {
            minima[i] = values[first + i] < minima[i] ? values[first + i] : minima[i];
        }
    }
    std::nth_element(minima, minima + k - 1, minima + groups);
    return minima[k - 1];
}

} // namespace faiss_tq
