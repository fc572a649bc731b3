// Each function of each kernel against the scalar kernel, on buffers no larger than Kernel.h
// allows.
#include <doctest/doctest.h>

#include <cmath>
#include <cstring>
#include <memory>
#include <string>

#include <faiss_tq/store/Page.h>

#include "Fenced.h"
#include "Random.h"
#include "tested_kernels.h"

using namespace faiss_tq;

namespace {

// The bytes of all that a call gave. Unlike floats, bytes tell -0 from 0.
struct Output {
    std::string bytes;

    template <class T>
    Output& operator<<(const T& value) {
        bytes.append(reinterpret_cast<const char*>(&value), sizeof(T));
        return *this;
    }
    template <class T>
    Output& operator<<(const std::vector<T>& values) {
        bytes.append(reinterpret_cast<const char*>(values.data()), values.size() * sizeof(T));
        return *this;
    }
};

template <class Call>
void check_against_scalar(int trial, Call call) {
    const std::string expected = call(kScalarKernel).bytes;
    for (const Kernel* kernel : simd_kernels()) {
        const bool same = call(*kernel).bytes == expected;
        REQUIRE_MESSAGE(same, std::string(kernel->name), " differs in trial ", trial);
    }
}

// Mostly small; one trial in 25 is the largest.
size_t draw_dimension(Random& random, int trial) {
    return trial % 25 == 24 ? kMaxDimension : 1 + random.below(random.coin() ? 130 : 1100);
}

// Tables that reach the limit of 255 a span: from one coordinate, or from all.
std::vector<uint8_t> draw_tables(Random& random, size_t sign_bytes) {
    constexpr size_t kSpanBytes = kSumSpan / 8 * kTableBytes;
    std::vector<uint8_t> tables = random.integers<uint8_t>(sign_bytes * kTableBytes, 0, 15);
    const int style = random.between(0, 2);
    for (size_t span = 0; style > 0 && span < tables.size(); span += kSpanBytes) {
        const size_t bytes = std::min(kSpanBytes, tables.size() - span);
        std::fill_n(&tables[span], bytes, style == 1 ? 0 : 16);
        std::fill_n(&tables[span + random.below(bytes / 16) * 16], 16, style == 1 ? 255 : 15);
    }
    return tables;
}

template <class T>
std::vector<uint8_t> shifted_bytes(const std::vector<T>& values, size_t shift) {
    std::vector<uint8_t> bytes(shift + values.size() * sizeof(T));
    std::memcpy(&bytes[shift], values.data(), values.size() * sizeof(T));
    return bytes;
}

} // namespace

TEST_CASE("the kernels of this processor are listed fastest first") {
    std::string names, expected;
    for (const Kernel* kernel : supported_kernels()) {
        names += std::string(kernel->name) + " ";
    }
#if defined(__x86_64__)
    expected += __builtin_cpu_supports("x86-64-v4") ? "avx512 " : "";
    expected += __builtin_cpu_supports("x86-64-v3") ? "avx2 " : "";
#elif defined(__aarch64__)
    expected += "neon ";
#endif
    MESSAGE("this processor runs: ", names);
    CHECK(bool(names == expected + "scalar "));
}

TEST_CASE("dot, distance and subtract match the scalar kernel") {
    Random random(1);
    for (int trial = 0; trial < 150; trial++) {
        const size_t n = round_up(draw_dimension(random, trial), 32);
        const Fenced<float> x(random.bells(n), trial), y(random.bells(n), trial);
        const float weight = random.coin() ? random.bell() : float(random.coin());
        check_against_scalar(trial, [&](const Kernel& kernel) {
            const Fenced<float> out(n, trial);
            const Extent extent = kernel.subtract(x, weight, y, n, out);
            return Output() << kernel.dot(x, y, n) << kernel.distance(x, y, n) << extent
                            << out.all();
        });
    }
}

TEST_CASE("quantize matches the scalar kernel, at ties and at the limit too") {
    Random random(2);
    for (int trial = 0; trial < 150; trial++) {
        const size_t n = round_up(draw_dimension(random, trial), 32);
        const int limit = 4 * int(kQueryUnits);
        const Fenced<float> x(random.integers<float>(n, trial % 4 ? -limit : limit, limit), trial);
        const float scale = random.coin() ? 0.25f : std::abs(random.bell()) / 12;
        check_against_scalar(trial, [&](const Kernel& kernel) {
            const Fenced<int16_t> out(n, trial);
            const uint32_t span = kernel.quantize(x, scale, n, out);
            return Output() << span << out.all();
        });
    }
}

TEST_CASE("tables match the scalar kernel, for dense and for spiky queries") {
    Random random(3);
    for (int trial = 0; trial < 150; trial++) {
        const size_t n = round_up(draw_dimension(random, trial), 32);
        const bool spiky = random.coin();
        const int reach = spiky ? 0 : random.between(1, int(kQueryUnits));
        std::vector<int16_t> values = random.integers<int16_t>(n, -reach, reach);
        int heaviest = 0;
        for (size_t span = 0, spike = random.below(32); span < n; span += kSumSpan) {
            values[span + spike] = int16_t(random.coin() ? kQueryUnits : -kQueryUnits);
            int sum = 0;
            for (size_t i = span; i < std::min(n, span + kSumSpan); i++) {
                sum += std::abs(values[i]);
            }
            heaviest = std::max(heaviest, sum);
        }
        const auto shrink = int16_t(((spiky ? 255 : 255 - int(kSumSpan) / 2) << 15) / heaviest);
        const Fenced<int16_t> query(values, trial);
        check_against_scalar(trial, [&](const Kernel& kernel) {
            const Fenced<uint8_t> out(n / 8 * kTableBytes, trial);
            const uint32_t total = kernel.tables(query, shrink, n, out);
            return Output() << total << out.all();
        });
    }
}

TEST_CASE("agreement matches the scalar kernel, for every count of blocks and of queries") {
    Random random(4);
    for (int trial = 0; trial < 192; trial++) {
        const size_t blocks = 1 + size_t(trial) % 8, queries = 1 + size_t(trial) / 8 % kQueryGroup;
        const size_t sign_bytes = (draw_dimension(random, trial) + 7) / 8;
        const Fenced<uint8_t> signs(random.bytes(blocks * kBlockRows * sign_bytes), trial);
        std::vector<std::unique_ptr<Fenced<uint8_t>>> owners;
        std::vector<const uint8_t*> tables;
        for (size_t q = 0; q < queries; q++) {
            owners.emplace_back(new Fenced<uint8_t>(draw_tables(random, sign_bytes), trial));
            tables.push_back(*owners.back());
        }
        check_against_scalar(trial, [&](const Kernel& kernel) {
            const Fenced<uint16_t> sums(queries * kPageRows, trial);
            kernel.agreement(
                    signs, blocks, sign_bytes, tables.data(), queries,
                    reinterpret_cast<uint16_t (*)[kPageRows]>(&sums[0]),
                    std::vector<const uint8_t*>(blocks, signs + 4096).data());
            return Output() << sums.all();
        });
    }
}

TEST_CASE("bounds match the scalar kernel, for every count of rows, with and without picks") {
    Random random(5);
    for (int trial = 0; trial < 2 * int(kPageRows); trial++) {
        const size_t rows = 1 + size_t(trial) % kPageRows, room = round_up(rows, kBlockRows);
        std::vector<uint16_t> halves = random.integers<uint16_t>(room, 0, 0x7bff);
        for (uint16_t& half : halves) {
            half |= uint16_t(random.coin() << 15);
        }
        const size_t shift = random.below(4);
        const Fenced<uint8_t> norms(shifted_bytes(random.bells(room), shift), trial);
        const Fenced<uint8_t> alongs(shifted_bytes(halves, shift), trial);
        const Fenced<uint16_t> sums(random.integers<uint16_t>(room, 0, 65535), trial);
        const BoundTerms terms = {
                trial >= int(kPageRows), random.bell(), random.bell() / 30000, random.bell(),
                random.bell()};
        const auto first = uint32_t(random.below(2048));
        float limit = 0;
        auto call = [&](const Kernel& kernel) {
            const Fenced<float> out(room, trial);
            const Fenced<uint32_t> picked(room, trial);
            const size_t count = kernel.bounds(
                    sums, norms + shift, alongs + shift, rows, terms, limit, out, first, picked);
            return Output() << out.first(rows) << count << picked.first(count);
        };
        // One row lies exactly at the limit.
        std::memcpy(&limit, &call(kScalarKernel).bytes[4 * random.below(rows)], sizeof(limit));
        check_against_scalar(trial, call);
        limit = random.coin() ? INFINITY : -INFINITY;
        check_against_scalar(trial, call);

        // With nowhere to write its picks, a kernel picks none and gives the same bounds.
        auto unpicked = [&](const Kernel& kernel) {
            const Fenced<float> out(room, trial);
            REQUIRE(kernel.bounds(
                            sums, norms + shift, alongs + shift, rows, terms, limit, out, first,
                            nullptr) == 0);
            return Output() << out.first(rows);
        };
        REQUIRE(bool(
                unpicked(kScalarKernel).bytes == call(kScalarKernel).bytes.substr(0, 4 * rows)));
        check_against_scalar(trial, unpicked);
    }
}

TEST_CASE("the least sum of the bounds drops no row that reaches it") {
    Random random(9);
    for (int trial = 0; trial < 300; trial++) {
        const size_t rows = 1 + random.below(kPageRows), room = round_up(rows, kBlockRows);
        const int least = trial % 10 == 0 ? 65535 : random.between(1, 65535);
        std::vector<uint16_t> drawn = random.integers<uint16_t>(room, 0, least - 1);
        for (size_t more = random.below(8); more > 0; more--) {
            drawn[random.below(room)] =
                    uint16_t(random.between(least, random.coin() ? least : 65535));
        }
        const Fenced<uint16_t> sums(drawn, trial);
        const Fenced<uint8_t> norms(shifted_bytes(std::vector<float>(room, 1), 0), trial);
        const Fenced<uint8_t> alongs(2 * room, trial);
        // The bound is least - sum.
        const BoundTerms terms = {false, 0, -1, float(least - 1), 0, uint16_t(least)};
        check_against_scalar(trial, [&](const Kernel& kernel) {
            const Fenced<float> out(room, trial);
            const Fenced<uint32_t> picked(room, trial);
            const size_t count = kernel.bounds(sums, norms, alongs, rows, terms, 0, out, 0, picked);
            Output output;
            for (const uint32_t row : picked.first(count)) {
                output << row << out[row];
            }
            return output;
        });
    }
}

TEST_CASE("select matches the scalar kernel, at ties, infinities and NaN too") {
    Random random(6);
    const float choices[] = {-INFINITY, -2, -0.0f, 0, 1, 1.5f, 3, INFINITY, NAN};
    for (int trial = 0; trial < 300; trial++) {
        const size_t n = trial < 100 ? size_t(trial) : random.below(2100), room = round_up(n, 32);
        std::vector<float> drawn(room);
        for (float& value : drawn) {
            value = trial % 7 == 0 ? 1 : choices[random.below(9)];
        }
        const Fenced<float> values(drawn, trial);
        const float above = choices[random.below(5)], limit = choices[2 + random.below(6)];
        check_against_scalar(trial, [&](const Kernel& kernel) {
            const Fenced<uint32_t> picked(room, trial);
            const size_t count = kernel.select(values, n, above, limit, picked);
            return Output() << count << picked.first(count);
        });
    }
}

TEST_CASE("level_dots match the scalar kernel, for every width and at the largest sums") {
    Random random(7);
    for (int trial = 0; trial < 400; trial++) {
        const CodeLayout layout(draw_dimension(random, trial), 1 + trial % 8);
        const size_t room = 1 + random.below(layout.d > 1100 || random.coin() ? 2 : 70);
        const size_t bytes = Page::bytes(layout, room) + kReadSlack;
        const bool extreme = trial / 200 == 1 && trial % 5 == 4;
        const int units = int(kQueryUnits);
        const Fenced<uint8_t> data(
                extreme ? std::vector<uint8_t>(bytes, random.coin() ? 255 : 0)
                        : random.bytes(bytes),
                trial);
        const Fenced<int16_t> levels(
                random.integers<int16_t>(128, extreme ? 20000 : 0, 20000), trial);
        auto values = random.integers<int16_t>(layout.d, extreme ? units : -units, units);
        values.resize(layout.padded_d);
        const Fenced<int16_t> query(values, trial);

        const Page page(layout, data, room);
        std::vector<RowBits> rows = {page.bits(room - 1)};
        for (size_t more = random.below(9); more > 0; more--) {
            rows.push_back(page.bits(random.below(room)));
            rows.back().sign_step = random.coin() ? 1 : kBlockRows;
        }
        check_against_scalar(trial, [&](const Kernel& kernel) {
            const Fenced<int64_t> out(rows.size(), trial);
            kernel.level_dots(nullptr, 0, query, layout.padded_d, levels, trial % 8, nullptr);
            kernel.level_dots(
                    rows.data(), rows.size(), query, layout.padded_d, levels, trial % 8, out);
            return Output() << out.all();
        });
    }
}

TEST_CASE("route matches the scalar kernel, where its sums wrap too") {
    Random random(8);
    for (int trial = 0; trial < 48; trial++) {
        const size_t pairs = round_up(draw_dimension(random, trial), 32) / 2;
        const Fenced<int8_t> tile(
                random.integers<int8_t>(2 * pairs * kTileCentroids, -128, 127), trial);
        const size_t n = 1 + size_t(trial) % 9;
        std::vector<uint32_t> words = random.integers<uint32_t>(n * pairs, 0, 0xffff);
        for (uint32_t& word : words) {
            word = (word & 0x7f7f) * 0x10001;
        }
        const Fenced<uint32_t> query(words, trial);
        const Fenced<int16_t> start(random.integers<int16_t>(kTileCentroids, -32768, 32767), trial);
        const Fenced<float> weights(random.bells(kTileCentroids), trial);
        const Fenced<float> bias(random.bells(kTileCentroids), trial);
        const std::vector<float> scales = random.bells(n);
        check_against_scalar(trial, [&](const Kernel& kernel) {
            const Fenced<float> out(n * kTileCentroids, trial);
            std::vector<TileQuery> queries;
            for (size_t q = 0; q < n; q++) {
                queries.push_back({query + q * pairs, scales[q] / 1000, out + q * kTileCentroids});
            }
            kernel.route({tile, pairs, start, weights, bias}, queries.data(), n);
            return Output() << out.all();
        });
    }
}

TEST_CASE("hadamard matches the scalar kernel, at every length") {
    Random random(10);
    for (int trial = 1; size_t(1) << trial <= kMaxDimension; trial++) {
        const std::vector<float> values = random.bells(size_t(1) << trial);
        const float scale = random.bell();
        check_against_scalar(trial, [&](const Kernel& kernel) {
            const Fenced<float> x(values, trial);
            kernel.hadamard(x, values.size(), scale);
            return Output() << x.all();
        });
    }
}
