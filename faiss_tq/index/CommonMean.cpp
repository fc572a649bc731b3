#include <faiss_tq/index/CommonMean.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <string>

#include <faiss_tq/index/warning.h>

namespace faiss_tq {

namespace {

// A bit quarters the squared error, and so does taking away a mean that has 3/4 of the energy.
constexpr double kCostlyShare = 0.75;
// Fewer vectors may well be one group of many.
constexpr double kFewestJudged = 100;
constexpr size_t kMostSampled = 1024; // of one call's

} // namespace

void CommonMean::observe(size_t n, size_t d, const float* x) {
    std::unique_lock<std::mutex> guard(mutex_);
    if (warned_ || n == 0) {
        return;
    }
    sum_.resize(d);
    const size_t sampled = std::min(n, kMostSampled);
    const double weight = double(n) / double(sampled);
    for (size_t i = 0; i < sampled; i++) {
        const float* row = x + i * n / sampled * d;
        for (size_t j = 0; j < d; j++) {
            sum_[j] += weight * row[j];
            squares_ += weight * row[j] * row[j];
        }
    }
    count_ += double(n);
    const double share =
            std::inner_product(sum_.begin(), sum_.end(), sum_.begin(), 0.0) / (count_ * squares_);
    if (count_ >= kFewestJudged && share >= kCostlyShare) {
        warned_ = true;
        guard.unlock();
        warn("the vectors share a mean that makes up " + std::to_string(int(100 * share)) +
             "% of their squared length. A flat TQ index does not centre them, so that costs it "
             "a "
             "bit a coordinate or more, and recall with it. Put IVF1, before TQ in the factory "
             "string, and train: that takes the mean out.");
    }
}

} // namespace faiss_tq
