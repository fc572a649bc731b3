// Each function of each kernel against the scalar kernel, on buffers no larger than Kernel.h
// allows.
#include <doctest/doctest.h>

#include <algorithm>
#include <cfloat>
#include <cmath>
#include <cstring>
#include <memory>
#include <string>

#include <faiss_tq/store/Page.h>
#include <faiss_tq/store/RowLayout.h>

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
    constexpr size_t kSpanTables = kSpanBytes * kTableBytes;
    std::vector<uint8_t> tables = random.integers<uint8_t>(sign_bytes * kTableBytes, 0, 15);
    const int style = random.between(0, 2);
    for (size_t span = 0; style > 0 && span < tables.size(); span += kSpanTables) {
        const size_t bytes = std::min(kSpanTables, tables.size() - span);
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

// Up to 9 rows, each in a buffer of its own, against a query. Every fifth trial has the largest
// sums.
template <class T, class Dots>
void check_dots(Random& random, int trial, int lowest, int highest, Dots dots) {
    const size_t padded_d = round_up(draw_dimension(random, trial), 32), n = random.below(10);
    const bool extreme = trial % 5 == 4;
    const int units = int(kQueryUnits);
    const Fenced<int16_t> query(
            random.integers<int16_t>(padded_d, extreme ? units : -units, units), trial);
    std::vector<std::unique_ptr<Fenced<T>>> owners;
    std::vector<const T*> rows;
    while (rows.size() < n) {
        const int largest = random.coin() ? 127 : lowest < 0 ? lowest : highest;
        owners.emplace_back(new Fenced<T>(
                random.integers<T>(
                        padded_d, extreme ? largest : lowest, extreme ? largest : highest),
                trial));
        rows.push_back(*owners.back());
    }
    const Fenced<const T*> pointers(rows, 0);
    check_against_scalar(trial, [&](const Kernel& kernel) {
        const Fenced<int64_t> out(n, trial);
        dots(kernel, pointers, n, query, padded_d, out);
        return Output() << out.all();
    });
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

TEST_CASE("widen and combine match the scalar kernel") {
    Random random(21);
    for (int trial = 0; trial < 50; trial++) {
        const size_t n = round_up(draw_dimension(random, trial), 32);
        const Fenced<int8_t> bytes(random.integers<int8_t>(n, -127, 127), trial);
        const Fenced<float> y(random.bells(n), trial);
        const float step = random.bell(), keep = random.bell(), weight = random.bell();
        check_against_scalar(trial, [&](const Kernel& kernel) {
            const Fenced<float> x(n, trial);
            kernel.widen(bytes, step, n, x);
            kernel.combine(keep, x, weight, y, n);
            return Output() << x.all();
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

TEST_CASE("scan_postings matches the scalar kernel, for every count of rows and of queries") {
    Random random(11);
    for (int trial = 0; trial < 2 * int(kPageRows); trial++) {
        const size_t rows = 1 + size_t(trial) % kPageRows, room = round_up(rows, kBlockRows);
        const size_t n = 1 + random.below(kQueryGroup), blocks = room / kBlockRows;
        const size_t sign_bytes = (draw_dimension(random, trial % 2 ? trial : 0) + 7) / 8;
        std::vector<uint8_t> bytes;
        for (size_t block = 0; block < blocks; block++) {
            const std::vector<uint8_t> signs = random.bytes(kBlockRows * sign_bytes);
            bytes.insert(bytes.end(), signs.begin(), signs.end());
            for (const uint8_t byte : shifted_bytes(random.bells(kBlockRows), 0)) {
                bytes.push_back(byte);
            }
            for (size_t at = bytes.size() - 4 * kBlockRows; at < bytes.size(); at += 4) {
                // A scale from 1/8 to 8, or a blank.
                const uint32_t offset = load<uint32_t>(&bytes[at]) >> kScaleBits << kScaleBits;
                const auto scale = uint32_t(random.between(124 << 6, 130 << 6));
                store(&bytes[at], random.below(20) > 0 ? offset | scale : 0x7fc00000);
            }
        }
        const Fenced<uint8_t> page(bytes, trial);
        const Fenced<const uint8_t*> ahead(std::vector<const uint8_t*>(blocks, page + 4096), 0);
        std::vector<std::unique_ptr<Fenced<uint8_t>>> tables;
        std::vector<PostingScan> terms;
        std::vector<bool> picks;
        while (terms.size() < n) {
            tables.emplace_back(new Fenced<uint8_t>(draw_tables(random, sign_bytes), trial));
            std::vector<float> all(room);
            PostingScan scan = {*tables.back(),      random.bell(), random.bell(),
                                random.bell() / 300, random.bell(), 0,
                                all.data(),          nullptr,       0};
            kScalarKernel.scan_postings(page, rows, sign_bytes, &scan, 1, ahead);
            // Mostly one row lies exactly at the limit.
            const float limits[] = {INFINITY, -INFINITY, all[random.below(rows)]};
            scan.limit = limits[std::min<size_t>(random.below(8), 2)];
            scan.count = 93;
            terms.push_back(scan);
            picks.push_back(random.below(4) > 0);
        }
        check_against_scalar(trial, [&](const Kernel& kernel) {
            std::vector<std::unique_ptr<Fenced<float>>> bounds;
            std::vector<std::unique_ptr<Fenced<uint32_t>>> picked;
            const Fenced<PostingScan> scans(terms, 0);
            for (size_t q = 0; q < n; q++) {
                scans[q].bounds = *bounds.emplace_back(new Fenced<float>(room, trial));
                uint32_t* rows_picked = *picked.emplace_back(new Fenced<uint32_t>(room, trial));
                scans[q].picked = picks[q] ? rows_picked : nullptr;
            }
            kernel.scan_postings(page, rows, sign_bytes, scans, n, ahead);
            Output output;
            for (size_t q = 0; q < n; q++) {
                const size_t count = scans[q].count;
                output << count << bounds[q]->first(picks[q] ? count : rows)
                       << picked[q]->first(count);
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

TEST_CASE("minima are the least of each group, with every kernel") {
    Random random(12);
    for (int trial = 0; trial < 200; trial++) {
        const size_t n = trial < 70 ? size_t(trial) : random.below(2100);
        const size_t groups = 32 * (1 + random.below(8));
        const Fenced<float> values(random.bells(n), trial);
        std::vector<float> expected(groups, FLT_MAX);
        for (size_t i = 0; i < n; i++) {
            expected[i % groups] = std::min(expected[i % groups], values[i]);
        }
        check_against_scalar(trial, [&](const Kernel& kernel) {
            const Fenced<float> out(groups, trial);
            kernel.minima(values, n, groups, out);
            REQUIRE(bool(out.all() == expected));
            return Output() << out.all();
        });
    }
}

TEST_CASE("k values or a quarter more do not exceed the cutoff, in any order, with every kernel") {
    Random random(13);
    for (int trial = 0; trial < 400; trial++) {
        CAPTURE(trial);
        const size_t n = trial < 70 ? size_t(trial) : 1 + random.below(2000);
        const size_t k = 1 + random.below(random.coin() ? n + 2 : std::min<size_t>(n + 1, 120));
        std::vector<float> drawn = random.bells(round_up(n, 32));
        for (float& value : drawn) {
            const float outlier = random.coin() ? -FLT_MAX : FLT_MAX;
            const float by_style[] = {
                    value, std::round(value), std::ldexp(value, random.between(-120, 120)),
                    random.below(20) > 0 ? value : outlier, 1 + value / 1e6f};
            value = by_style[trial % 5];
        }
        const Fenced<float> values(drawn, trial);
        std::sort(drawn.begin(), drawn.begin() + long(n));
        const Fenced<float> sorted(drawn, trial);
        const float cut = kScalarKernel.cutoff(values, n, k);
        REQUIRE(std::isfinite(cut));
        REQUIRE(cut >= (k > n ? FLT_MAX : sorted[k - 1]));
        if (const size_t past = k + k / 4; past < n) {
            REQUIRE(bool(cut < sorted[past] || sorted[past] == sorted[k - 1]));
        }
        check_against_scalar(trial, [&](const Kernel& kernel) {
            REQUIRE(kernel.cutoff(sorted, n, k) == cut);
            return Output() << kernel.cutoff(values, n, k);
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

TEST_CASE("row_dots match the scalar kernel, at the largest sums too") {
    Random random(14);
    int trial = 0;
    for (const int d : {1, 3, 24, 1536}) {
        const Codec codec(d, 8, false, false, 1234);
        const RowLevels levels = RowLayout(codec).levels;
        for (const int end = trial + 50; trial < end; trial++) {
            check_dots<uint8_t>(
                    random, trial, 0, 255,
                    [&](const Kernel& kernel, const uint8_t* const* rows, size_t n,
                        const int16_t* query, size_t padded_d,
                        int64_t* out) { kernel.row_dots(rows, n, query, padded_d, levels, out); });
        }
    }
}

TEST_CASE("byte_dots match the scalar kernel, at the largest sums too") {
    Random random(15);
    for (int trial = 0; trial < 150; trial++) {
        check_dots<int8_t>(random, trial, -127, 127, [](const Kernel& kernel, auto&&... arguments) {
            kernel.byte_dots(arguments...);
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
