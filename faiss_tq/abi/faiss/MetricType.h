#pragma once

#include <cstddef>
#include <cstdint>

namespace faiss {

using idx_t = int64_t;

// The fixed underlying type makes the metrics that we do not name valid values too.
enum MetricType : unsigned { METRIC_INNER_PRODUCT = 0, METRIC_L2 = 1 };

} // namespace faiss
