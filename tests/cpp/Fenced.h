#pragma once

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <new>
#include <vector>

#include <faiss_tq/codec/CodeLayout.h>

/** An array between two pages that fault when touched, so that an overrun shows in every build,
 * under an emulator too.
 *
 * By the trial's number it lies against the fence behind it, against the one before it, or one
 * element off, where no SIMD register is aligned.
 */
template <class T>
class Fenced {
 public:
    Fenced(const std::vector<T>& values, int trial) : size_(values.size()) {
        const auto page = size_t(sysconf(_SC_PAGESIZE));
        const size_t inside = faiss_tq::round_up((size_ + 1) * sizeof(T), page);
        bytes_ = inside + 2 * page;
        mapping_ = mmap(nullptr, bytes_, PROT_NONE, MAP_PRIVATE | MAP_ANON, -1, 0);
        if (mapping_ == MAP_FAILED) {
            throw std::bad_alloc();
        }
        T* start = reinterpret_cast<T*>(static_cast<char*>(mapping_) + page);
        mprotect(start, inside, PROT_READ | PROT_WRITE);
        data_ = trial % 3 == 0 ? start + inside / sizeof(T) - size_ : start + trial % 3 - 1;
        std::copy(values.begin(), values.end(), data_);
    }
    /// An output, filled so that an element left unwritten is unlikely to be right.
    Fenced(size_t n, int trial) : Fenced(std::vector<T>(n, T(93)), trial) {}
    Fenced(const Fenced&) = delete;
    ~Fenced() {
        munmap(mapping_, bytes_);
    }

    operator T*() const {
        return data_;
    }
    std::vector<T> first(size_t n) const {
        return std::vector<T>(data_, data_ + n);
    }
    std::vector<T> all() const {
        return first(size_);
    }

 private:
    size_t size_, bytes_;
    void* mapping_;
    T* data_;
};
