#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

/// Seeded test data that is the same on every platform, which <random>'s distributions are not.
class Random {
 public:
    explicit Random(uint64_t seed) : state_(seed) {}

    /// From `low` to `high`, both included.
    int between(int low, int high) {
        state_ = state_ * 6364136223846793005 + 1442695040888963407; // Knuth's MMIX
        return low + int((state_ >> 32) * uint64_t(high - low + 1) >> 32);
    }
    size_t below(size_t n) {
        return size_t(between(0, int(n) - 1));
    }
    bool coin() {
        return between(0, 1) == 1;
    }

    /// Bell-shaped, with mean 0 and deviation 1.
    float bell() {
        int sum = 0;
        for (int i = 0; i < 3; i++) {
            sum += between(-(1 << 20), 1 << 20);
        }
        return float(sum) / (1 << 20);
    }
    std::vector<float> bells(size_t n) {
        std::vector<float> values(n);
        for (float& value : values) {
            value = bell();
        }
        return values;
    }

    template <class T>
    std::vector<T> integers(size_t n, int low, int high) {
        std::vector<T> values(n);
        for (T& value : values) {
            value = T(between(low, high));
        }
        return values;
    }
    std::vector<uint8_t> bytes(size_t n) {
        return integers<uint8_t>(n, 0, 255);
    }

 private:
    uint64_t state_;
};
