#pragma once

#include <cstddef>
#include <cstdint>
#include <unordered_map>
#include <vector>

#include <faiss_tq/codec/CodeLayout.h>

namespace faiss_tq {

/** Exact, rotated copies of vectors that wait for a better cell, by id.
 *
 * Each of them also has an ordinary code in a list, marked as held. So it is probed, filtered and
 * removed like any other, while its score and its next code come from the copy.
 */
using HeldVectors = std::unordered_map<int64_t, std::vector<float>>;

/// The most copies that an index holds: 16,384, or fewer where those would take more than 9% of
/// the bytes of a million codes.
inline size_t held_capacity(const CodeLayout& layout) {
    constexpr size_t kMapBytes = 80; // a node, its bucket and two heap headers
    const size_t budget = 90000 * (layout.code_size + sizeof(int64_t));
    const size_t fitting = budget / (layout.padded_d * sizeof(float) + kMapBytes);
    return fitting < 16384 ? fitting : 16384;
}

} // namespace faiss_tq
