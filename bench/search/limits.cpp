// Prints two limits of one core: the bytes a second that it reads from memory, and the table
// entries a second that it looks up and adds with nothing else to do. Build with -march=native.
#include <immintrin.h>

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <cstdio>
#include <vector>

namespace {

#if defined(__AVX512BW__)
using Bytes = uint8_t __attribute__((vector_size(64)));
Bytes look_up(Bytes table, Bytes index) {
    return Bytes(_mm512_shuffle_epi8(__m512i(table), __m512i(index)));
}
#else
using Bytes = uint8_t __attribute__((vector_size(32)));
Bytes look_up(Bytes table, Bytes index) {
    return Bytes(_mm256_shuffle_epi8(__m256i(table), __m256i(index)));
}
#endif

template <class Work>
double best_rate(double units, const Work& work) {
    double best = 0;
    for (int repeat = 0; repeat < 10; repeat++) {
        const auto start = std::chrono::steady_clock::now();
        work();
        const std::chrono::duration<double> spent = std::chrono::steady_clock::now() - start;
        best = std::max(best, units / spent.count());
    }
    return best;
}

} // namespace

int main() {
    const std::vector<Bytes> memory((size_t(256) << 20) / sizeof(Bytes), Bytes{} + 1);
    const double bytes = best_rate(double(memory.size() * sizeof(Bytes)), [&] {
        Bytes sum = {};
        for (const Bytes& line : memory) {
            sum += line;
        }
        asm volatile("" : : "v"(sum));
    });

    constexpr size_t kSteps = 5000000;
    const double entries = best_rate(double(kSteps * 8 * sizeof(Bytes)), [] {
        Bytes table = {}, index = {};
        auto add = [&](Bytes sum) {
            asm volatile("" : "+v"(index)); // so that no lookup is shared
            sum += look_up(table, index);
            asm volatile("" : "+v"(sum), "+v"(table));
            return sum;
        };
        // GCC would keep an array of sums in memory.
        Bytes a = {}, b = {}, c = {}, d = {}, e = {}, f = {}, g = {}, h = {};
        for (size_t step = 0; step < kSteps; step++) {
            a = add(a), b = add(b), c = add(c), d = add(d);
            e = add(e), f = add(f), g = add(g), h = add(h);
        }
    });
    std::printf("%g %g\n", bytes, entries);
}
