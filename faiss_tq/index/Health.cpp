#include <faiss_tq/index/Health.h>

#include <algorithm>
#include <limits>

namespace faiss_tq {

namespace {

// Residuals this much larger raise the variance of a score by about a half.
constexpr double kStaleRatio = 1.25;
constexpr double kStaleImbalance = 2;
// With fewer vectors a list, neither figure means much, nor would k-means do better.
constexpr size_t kFewestPerList = 10;

} // namespace

void Drift::observe(double sum, size_t n) {
    if (n == 0) {
        return;
    }
    const double count = double(n), mean = sum / count;
    if (baseline_count < kWindow) {
        baseline += (mean - baseline) * count / (baseline_count + count);
        baseline_count = std::min(baseline_count + count, kWindow);
    }
    const double kept = std::max(0.0, std::min(recent_count, kWindow - count));
    recent += (mean - recent) * count / (kept + count);
    recent_count = std::min(kept + count, kWindow);
}

Health Drift::report(size_t nlist, size_t ntotal, double imbalance, bool adaptive) const {
    double ratio = 1;
    if (recent_count > 0 && recent != baseline) {
        ratio = baseline > 0 ? recent / baseline : std::numeric_limits<double>::infinity();
    }
    // An adaptive index holds its misfits exactly, and is about to make lists for them.
    const bool stale =
            (ratio > kStaleRatio && !adaptive) || imbalance > kStaleImbalance * baseline_imbalance;
    return {nlist, imbalance, ratio, 0, stale && ntotal >= kFewestPerList * nlist};
}

} // namespace faiss_tq
