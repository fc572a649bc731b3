#pragma once

#include <sys/mman.h>

#include <cstddef>
#include <cstdint>
#include <new>
#include <vector>

namespace faiss_tq {

constexpr size_t kCacheLine = 64;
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

/** It does without the heap's aligned blocks, which leave splinters between them, so that the heap
 * grows as scratch memory comes and goes. A small block is aligned here, and the byte before it
 * says by how much. A large one is mapped, so that its huge pages go with it.
 */
template <class T>
struct LineAllocator {
    using value_type = T;

    LineAllocator() = default;
    template <class U>
    LineAllocator(const LineAllocator<U>&) {}

#ifdef __SANITIZE_ADDRESS__ // Padding would hide an overrun.
    T* allocate(size_t n) {
        return static_cast<T*>(::operator new(n * sizeof(T), std::align_val_t(kCacheLine)));
    }
    void deallocate(T* data, size_t) {
        ::operator delete(data, std::align_val_t(kCacheLine));
    }
#else
    static size_t mapped_bytes(size_t n) {
        return n * sizeof(T) < kHugePage ? 0 : ((n * sizeof(T) - 1) / kHugePage + 1) * kHugePage;
    }
    T* allocate(size_t n) {
        if (mapped_bytes(n) > 0) {
            uint8_t* data = map_aligned(mapped_bytes(n));
            ask_for_huge_pages(data, n * sizeof(T));
            return reinterpret_cast<T*>(data);
        }
        auto* block = static_cast<uint8_t*>(::operator new(n * sizeof(T) + kCacheLine));
        const size_t shift = kCacheLine - reinterpret_cast<uintptr_t>(block) % kCacheLine;
        block[shift - 1] = uint8_t(shift);
        return reinterpret_cast<T*>(block + shift);
    }
    void deallocate(T* data, size_t n) {
        if (auto* bytes = reinterpret_cast<uint8_t*>(data); mapped_bytes(n) == 0) {
            ::operator delete(bytes - bytes[-1]);
        } else {
            munmap(data, mapped_bytes(n));
        }
    }
#endif
    bool operator==(const LineAllocator&) const {
        return true;
    }
    bool operator!=(const LineAllocator&) const {
        return false;
    }
};

/// For what kernels read in their hot loops: a load that straddles two cache lines costs double.
template <class T>
using AlignedVector = std::vector<T, LineAllocator<T>>;

} // namespace faiss_tq
