// Choosing among the queries that a user brings.
#pragma once

#include <cstdint>
#include <string_view>
#include <unordered_set>
#include <vector>

#include <faiss_tq/kernels/scattered.h>

namespace faiss_tq {

/// A row from the i-th of `count` equal parts of n rows. Its place in the part varies, since rows
/// may take turns between kinds.
inline size_t row_from_part(size_t i, size_t count, size_t n, uint64_t seed) {
    const size_t first = i * n / count, length = (i + 1) * n / count - first;
    return first + ((scattered(seed + i) >> 32) * length >> 32);
}

/// The rows of x, in order, that repeat no earlier one.
inline std::vector<const float*> distinct_rows(size_t n, size_t d, const float* x) {
    std::unordered_set<std::string_view> seen;
    std::vector<const float*> rows;
    for (const float* row = x; row < x + n * d; row += d) {
        if (seen.emplace(reinterpret_cast<const char*>(row), d * sizeof(float)).second) {
            rows.push_back(row);
        }
    }
    return rows;
}

} // namespace faiss_tq
