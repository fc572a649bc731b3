#pragma once

#include <cstddef>
#include <cstdint>
#include <new>
#include <vector>

namespace faiss_tq {

constexpr size_t kCacheLine = 64;

inline void prefetch(const void* data, size_t bytes) {
    const auto begin = reinterpret_cast<uintptr_t>(data);
    for (uintptr_t line = begin & ~(kCacheLine - 1); line < begin + bytes; line += kCacheLine) {
        __builtin_prefetch(reinterpret_cast<const void*>(line));
    }
    // GCC deletes calls to a function that does nothing but prefetch.
    asm volatile("");
}

template <class T>
struct LineAllocator {
    using value_type = T;

    LineAllocator() = default;
    template <class U>
    LineAllocator(const LineAllocator<U>&) {}

    T* allocate(size_t n) {
        return static_cast<T*>(::operator new(n * sizeof(T), std::align_val_t(kCacheLine)));
    }
    void deallocate(T* data, size_t) {
        ::operator delete(data, std::align_val_t(kCacheLine));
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
