#pragma once

#include <cstdint>

namespace faiss_tq {

/// Numbers that follow one another come out far apart, most of all in the high bits.
constexpr uint64_t scattered(uint64_t number) {
    return number * 0x9e3779b97f4a7c15;
}

} // namespace faiss_tq
