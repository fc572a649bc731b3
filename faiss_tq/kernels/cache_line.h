#pragma once

#include <sys/mman.h>

#include <cstddef>
#include <cstdint>
#include <new>
#include <vector>

namespace faiss_tq {

constexpr size_t kCacheLine = 64;
constexpr size_t kHugePage = size_t(2) << 20;

/// For the whole huge pages in a range that starts on one.
inline void ask_for_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
    madvise(data, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
}

/// Its branches do not depend on where the bytes lie, and so are foreseen.
inline void prefetch(const void* data, size_t bytes) {
    const auto begin = reinterpret_cast<uintptr_t>(data);
    for (size_t offset = 0; offset + 1 < bytes; offset += kCacheLine) {
        __builtin_prefetch(reinterpret_cast<const void*>(begin + offset));
    }
    __builtin_prefetch(reinterpret_cast<const void*>(begin + bytes - 1));
    // GCC deletes calls to a function that does nothing but prefetch.
    asm volatile("");
}

template <class T>
struct LineAllocator {
    using value_type = T;

    LineAllocator() = default;
    template <class U>
    LineAllocator(const LineAllocator<U>&) {}

    static std::align_val_t alignment(size_t n) {
        return std::align_val_t(n * sizeof(T) < kHugePage ? kCacheLine : kHugePage);
    }
    T* allocate(size_t n) {
        void* data = ::operator new(n * sizeof(T), alignment(n));
        if (n * sizeof(T) >= kHugePage) {
            ask_for_huge_pages(data, n * sizeof(T));
        }
        return static_cast<T*>(data);
    }
    void deallocate(T* data, size_t n) {
        ::operator delete(data, alignment(n));
    }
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
