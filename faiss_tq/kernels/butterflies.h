// Kernel::hadamard for registers of any width.
#pragma once

#include <utility>

#include <faiss_tq/kernels/Register.h>

namespace faiss_tq {
namespace {

template <size_t Lanes, class = std::make_index_sequence<Lanes>>
struct Butterflies;

template <size_t Lanes, size_t... Lane>
struct Butterflies<Lanes, std::index_sequence<Lane...>> {
    using Floats = typename Register<Lanes>::Floats;

    static Floats load(const float* x) {
        return Register<Lanes>::load(x);
    }
    static void store(float* x, Floats v) {
        std::memcpy(x, &v, sizeof(v));
    }

    template <size_t Span = 1>
    static Floats within_register(Floats v) {
        if constexpr (Span < Lanes) {
            const Floats partners = {v[Lane ^ Span]...}, signs = {(Lane & Span ? -1.0f : 1.0f)...};
            return within_register<2 * Span>(partners + v * signs);
        } else {
            return v;
        }
    }

    static void hadamard(float* x, size_t n, float scale) {
        if constexpr (Lanes > 2) {
            if (n < Lanes) {
                return Butterflies<Lanes / 2>::hadamard(x, n, scale);
            }
        }
        for (float* p = x; p < x + n; p += Lanes) {
            store(p, within_register(load(p) * scale));
        }
        size_t span = Lanes;
        // Two stages a pass halve the loads and stores.
        for (; 4 * span <= n; span *= 4) {
            for (float* group = x; group < x + n; group += 4 * span) {
                for (float* p = group; p < group + span; p += Lanes) {
                    const Floats a = load(p), b = load(p + span);
                    const Floats c = load(p + 2 * span), d = load(p + 3 * span);
                    store(p, (a + b) + (c + d));
                    store(p + span, (a - b) + (c - d));
                    store(p + 2 * span, (a + b) - (c + d));
                    store(p + 3 * span, (a - b) - (c - d));
                }
            }
        }
        for (float* p = x; span < n && p < x + span; p += Lanes) {
            const Floats a = load(p), b = load(p + span);
            store(p, a + b);
            store(p + span, a - b);
        }
    }
};

} // namespace
} // namespace faiss_tq
