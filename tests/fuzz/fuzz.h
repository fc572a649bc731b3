// A case either gives an index that can be used, or throws. Anything else, from a sanitizer's
// report to a broken `expect`, ends the run and names the seed that repeats the case.
#pragma once

#include <cstdint>
#include <random>
#include <string>
#include <vector>

#include <faiss/Index.h>

namespace fuzz {

class Random {
 public:
    explicit Random(uint64_t seed) : engine_(seed) {}

    size_t below(size_t bound) {
        return engine_() % bound;
    }
    bool one_in(size_t n) {
        return below(n) == 0;
    }
    template <class T>
    const T& pick(const std::vector<T>& choices) {
        return choices[below(choices.size())];
    }
    std::vector<float> vectors(size_t n, int d) {
        std::vector<float> x(n * size_t(d));
        for (float& value : x) {
            value = float(below(2001)) / 1000 - 1;
        }
        return x;
    }

 private:
    std::mt19937_64 engine_;
};

/// Adds to what is printed if the present case fails.
void describe(const std::string& step);
void expect(bool holds, const std::string& promise);

/// Searches, changes and saves an index. Each call may throw.
void exercise(faiss::Index& index, Random& random);

/// Each runs one case, and returns whether its input was accepted.
bool reader_case(Random& random);
bool upgrade_case(Random& random);
bool factory_case(Random& random);

} // namespace fuzz
