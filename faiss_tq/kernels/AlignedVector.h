#pragma once

#include <sys/mman.h>

#include <cstddef>
#include <cstdint>
#include <new>
#include <vector>

#include <faiss_tq/kernels/cache_line.h>
#include <faiss_tq/kernels/huge_pages.h>

namespace faiss_tq {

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
