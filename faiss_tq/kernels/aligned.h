#pragma once

#include <cstddef>
#include <new>
#include <vector>

namespace faiss_tq {

constexpr size_t kCacheLine = 64;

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
