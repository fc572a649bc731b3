#pragma once

#include <cstddef>
#include <cstdint>

namespace faiss_tq {

constexpr size_t kCacheLine = 64;

/// Fetches a line into the second-level cache. That one can wait for more lines at once than the
/// first, which on a Zen 4 doubles the rate at which memory delivers.
__attribute__((always_inline)) inline void prefetch(const void* data) {
    __builtin_prefetch(data, 0, 2);
}

/// Its branches do not depend on where the bytes lie, and so are foreseen.
inline void prefetch(const void* data, size_t bytes) {
    const auto begin = reinterpret_cast<uintptr_t>(data);
    for (size_t offset = 0; offset + 1 < bytes; offset += kCacheLine) {
        prefetch(reinterpret_cast<const void*>(begin + offset));
    }
    prefetch(reinterpret_cast<const void*>(begin + bytes - 1));
    // GCC deletes calls to a function that does nothing but prefetch.
    asm volatile("");
}

} // namespace faiss_tq
