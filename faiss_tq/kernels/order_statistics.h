// Kernel::minima and Kernel::cutoff for registers of any width.
#pragma once

#include <cfloat>

#include <faiss_tq/kernels/Register.h>

namespace faiss_tq {
namespace {

template <size_t Lanes>
struct OrderStatistics {
    using Floats = typename Register<Lanes>::Floats;
    using Ints = typename Register<Lanes>::Ints;
    static constexpr auto load = Register<Lanes>::load;

    // The last few of n values, and NaN in the other lanes, which no comparison picks.
    static Floats load_rest(const float* values, size_t n) {
        Ints lanes = {};
        for (size_t lane = 0; lane < Lanes; lane++) {
            lanes[lane] = int32_t(lane);
        }
        const Floats none = Floats{} + __builtin_nanf("");
        return n % Lanes == 0               ? none
               : lanes < int32_t(n % Lanes) ? load(values + n - n % Lanes)
                                            : none;
    }

    static void minima(const float* values, size_t n, size_t groups, float* out) {
        constexpr size_t kRegisters = 32 / Lanes;
        const size_t whole = n / 32 * 32;
        for (size_t stripe = 0; stripe < groups; stripe += 32) {
            Floats least[kRegisters];
            for (Floats& each : least) {
                each = Floats{} + FLT_MAX;
            }
            for (size_t i = stripe; i < whole; i += groups) {
                for (size_t j = 0; j < kRegisters; j++) {
                    const Floats v = load(values + i + Lanes * j);
                    least[j] = v < least[j] ? v : least[j];
                }
            }
            std::memcpy(out + stripe, least, sizeof(least));
        }
        float* least = out + whole % groups;
        for (size_t i = 0; i < n - whole; i++) {
            least[i] = values[whole + i] < least[i] ? values[whole + i] : least[i];
        }
    }

    // Whole numbers in the order of the floats, and back.
    static int32_t ordinal(int32_t bits) {
        return bits ^ int32_t(uint32_t(bits >> 31) >> 1);
    }

    // Halfway by count of floats, which ends a bisection in 32 steps whatever the outliers.
    static float ordinal_middle(float low, float high) {
        int32_t bits[2];
        std::memcpy(bits, &low, sizeof(low));
        std::memcpy(bits + 1, &high, sizeof(high));
        bits[0] = ordinal(int32_t((int64_t(ordinal(bits[0])) + ordinal(bits[1])) >> 1));
        std::memcpy(&low, bits, sizeof(low));
        return low;
    }

    static float cutoff(const float* values, size_t n, size_t k) {
        if (k > n) {
            return FLT_MAX;
        }
        const Floats rest = load_rest(values, n);
        Floats least = Floats{} + FLT_MAX, most = -least;
        auto each = [&](auto take) {
            for (size_t i = 0; i + Lanes <= n; i += Lanes) {
                take(load(values + i));
            }
            take(rest);
        };
        each([&](Floats v) {
            least = v < least ? v : least;
            most = v > most ? v : most;
        });
        float low = FLT_MAX, high = -FLT_MAX;
        for (size_t lane = 0; lane < Lanes; lane++) {
            low = least[lane] < low ? least[lane] : low;
            high = most[lane] > high ? most[lane] : high;
        }
        low = (low < -FLT_MAX ? -FLT_MAX : low) + 0.0f;
        high = (high > FLT_MAX ? FLT_MAX : high) + 0.0f;
        if (k == 1 || k == n) {
            return k == 1 ? low : high;
        }
        for (int step = 0;; step++) {
            // The k least are mostly a small share, so the first cut lies low.
            const float share = step == 0 ? 0.25f : 0.5f;
            const float middle =
                    step < 10 ? low * (1 - share) + high * share : ordinal_middle(low, high);
            const bool last = !(low < middle && middle < high);
            const float bar = last ? low : middle;
            Ints counts = {};
            each([&](Floats v) { counts -= v <= bar; });
            uint32_t count = 0;
            for (size_t lane = 0; lane < Lanes; lane++) {
                count += uint32_t(counts[lane]);
            }
            if (last || count - k <= k / 4) {
                return count >= k ? bar : high;
            }
            low = count < k ? middle : low;
            high = count < k ? high : middle;
        }
    }
};

} // namespace
} // namespace faiss_tq
