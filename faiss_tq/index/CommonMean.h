#pragma once

#include <cstddef>
#include <vector>

#include <faiss_tq/index/ForkSafeMutex.h>

namespace faiss_tq {

/// Watches the vectors of a flat index, whose codes spend bits on whatever all of them share.
class CommonMean {
 public:
    /// Notes n vectors. Warns, once, when their mean costs about a bit a coordinate. Thread-safe.
    void observe(size_t n, size_t d, const float* x);

 private:
    ForkSafeMutex mutex_;
    std::vector<double> sum_;
    double squares_ = 0, count_ = 0;
    bool warned_ = false;
};

} // namespace faiss_tq
