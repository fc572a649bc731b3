#include <doctest/doctest.h>

#include <cmath>
#include <numeric>
#include <stdexcept>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/kernels/half.h>

#include "Fenced.h"
#include "Random.h"

using namespace faiss_tq;

namespace {

double inner(const float* x, const float* y, size_t d) {
    return std::inner_product(x, x + d, y, 0.0);
}

// FNV-1a
struct Checksum {
    uint64_t value = 0xcbf29ce484222325;

    template <class T>
    void add(const std::vector<T>& values) {
        const auto* bytes = reinterpret_cast<const uint8_t*>(values.data());
        for (size_t i = 0; i < values.size() * sizeof(T); i++) {
            value = (value ^ bytes[i]) * 0x100000001b3;
        }
    }
};

} // namespace

TEST_CASE("the rotation is an orthogonal matrix") {
    for (size_t d : {1, 2, 3, 4, 5, 7, 8, 15, 31, 32, 33, 63, 64, 65, 100, 128}) {
        const Rotation rotation(d, Rotation::draw(d, d));
        std::vector<float> matrix(d * d);
        double worst = 0;
        for (size_t i = 0; i < d; i++) {
            matrix[i * d + i] = 1;
            rotation.apply(&matrix[i * d], &matrix[i * d]);
            for (size_t j = 0; j <= i; j++) {
                const double product = inner(&matrix[i * d], &matrix[j * d], d);
                worst = std::max(worst, std::abs(product - (i == j)));
            }
        }
        CHECK_MESSAGE(worst < 2e-6, "d ", d);
    }
}

TEST_CASE("the rotation keeps lengths, and its inverse undoes it") {
    Random random(1);
    for (int trial = 0; trial < 90; trial++) {
        const size_t d = trial < 2 ? kMaxDimension - size_t(trial) : 1 + random.below(1100);
        CAPTURE(d);
        const Rotation rotation(d, Rotation::draw(d, uint64_t(trial)));
        const Fenced<float> x(random.bells(d), trial), y(d, trial);
        rotation.apply(x, y);
        REQUIRE(inner(y, y, d) == doctest::Approx(inner(x, x, d)).epsilon(1e-5));
        rotation.invert(y, y);
        float worst = 0;
        for (size_t i = 0; i < d; i++) {
            worst = std::max(worst, std::abs(y[i] - x[i]));
        }
        REQUIRE(worst < 1e-5);
    }
}

TEST_CASE("steps that are not whole permutations are refused") {
    CHECK_NOTHROW(Rotation(3, {2, 0, 1, 1, 2, 0}));
    CHECK_THROWS_AS(Rotation(3, {2, 0, 1, 1}), std::invalid_argument);
    CHECK_THROWS_AS(Rotation(3, {2, 0, 3}), std::invalid_argument);
    CHECK_THROWS_AS(Rotation(3, {2, 0, 0, 1, 1, 2}), std::invalid_argument);
}

TEST_CASE("every normal binary16 has its IEEE value and survives a round trip") {
    int wrong = 0;
    for (int bits = 0x0400; bits < 0x7c00; bits++) {
        const float value = std::ldexp(float(1024 + bits % 1024), bits / 1024 - 25);
        wrong += from_half(uint16_t(bits)) != value || to_half(value) != bits ||
                 to_half(-value) != (bits | 0x8000);
    }
    CHECK(wrong == 0);
}

// The checksums come from x86-64, and the same test runs on AArch64. Saved indexes depend on them.
TEST_CASE("codes and their reconstructions are the same bytes on every platform") {
    Random random(2);
    Checksum codes, reconstructions;
    int trial = 0;
    for (size_t d : {1, 7, 64, 100, 769}) {
        for (int width = 0; width < 30; width++) {
            const Codec codec(int64_t(d), 1 + width / 4, width / 2 % 2, width % 2, 1234);
            std::vector<float> x(codec.layout.padded_d), anchor(x.size()), decoded(d);
            codec.rotate(random.bells(d).data(), anchor.data());
            for (Scaling scaling : {Scaling::paper, Scaling::best}) {
                const Fenced<uint8_t> code(codec.layout.code_size, trial++ / 2);
                codec.rotate(random.bells(d).data(), x.data());
                codec.encode(x.data(), anchor.data(), scaling, code);
                codec.reconstruct(code, anchor.data(), decoded.data());
                codes.add(code.all());
                reconstructions.add(decoded);
            }
        }
    }
    CHECK(codes.value == 6241550654076430391u);
    CHECK(reconstructions.value == 10243632022227242865u);
}
