// A register of any width, in the compiler's own vector types. Each kernel's file gets a private
// copy, compiled for its instruction set.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

namespace faiss_tq {
namespace {

template <size_t Lanes>
struct Register {
    typedef float Floats __attribute__((vector_size(Lanes * sizeof(float))));
    typedef int32_t Ints __attribute__((vector_size(Lanes * sizeof(float))));

    static Floats load(const float* x) {
        Floats v;
        std::memcpy(&v, x, sizeof(v));
        return v;
    }
};

} // namespace
} // namespace faiss_tq
