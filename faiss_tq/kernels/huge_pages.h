#pragma once

#include <sys/mman.h>

#include <cstddef>
#include <cstdint>
#include <new>

namespace faiss_tq {

constexpr size_t kHugePage = size_t(2) << 20;

/// Address space that starts on a huge page, for `munmap`. `bytes` is a whole number of pages.
inline uint8_t* map_aligned(size_t bytes) {
    void* mapping =
            mmap(nullptr, bytes + kHugePage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
    if (mapping == MAP_FAILED) {
        throw std::bad_alloc();
    }
    const size_t before = -reinterpret_cast<uintptr_t>(mapping) % kHugePage;
    uint8_t* start = static_cast<uint8_t*>(mapping) + before;
    munmap(mapping, before);
    munmap(start + bytes, kHugePage - before);
    return start;
}

/// For the whole huge pages in a range that starts on one.
inline void ask_for_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
    madvise(data, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

} // namespace faiss_tq
