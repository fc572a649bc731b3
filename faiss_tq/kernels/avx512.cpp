// AVX-512 (F, BW, DQ and VL). One register holds two bytes of signs of a block, and each of its
// nibbles is one vpshufb into a table that two 128-bit lanes hold:
//
//   signs   | codes 0-15 | codes 16-31 || the next byte of codes 0-15 | of codes 16-31 |
//   table   | 16 entries | the same    || the next byte's 16 entries  | the same       |
//
// This file uses no standard templates: the linker could hand their AVX-512 copies to other files.

// GCC 12 warns about the undefined registers in its own intrinsics (bug 105593).
#if __GNUC__ == 12
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>

#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/butterflies.h>
#include <faiss_tq/kernels/cache_line.h>
#include <faiss_tq/kernels/elementwise.h>
#include <faiss_tq/kernels/order_statistics.h>

namespace faiss_tq {

namespace avx512 {
namespace {

// Running sums have these types. As __m512i, GCC would copy each one at every step.
using Bytes = uint8_t __attribute__((vector_size(64)));
using Words = uint16_t __attribute__((vector_size(64)));
using Dwords = uint32_t __attribute__((vector_size(64)));

__m256i load256(const void* p) {
    return _mm256_loadu_si256(static_cast<const __m256i*>(p));
}

__m512i load512(const void* p) {
    return _mm512_loadu_si512(p);
}

// Reads only the 4-byte lanes of the mask. The others are zero.
__m512i load_lanes(__mmask16 lanes, const void* p) {
    return _mm512_castps_si512(_mm512_maskz_loadu_ps(lanes, p));
}

__m512i load_four_times(const void* p) {
    return _mm512_broadcast_i32x4(_mm_loadu_si128(static_cast<const __m128i*>(p)));
}

__m256i half_of(__m512i v, size_t half) {
    return half == 0 ? _mm512_castsi512_si256(v) : _mm512_extracti64x4_epi64(v, 1);
}

// A register's worth of constants, of which element i is `element(i)`.
template <class T>
struct Pattern {
    alignas(64) T elements[64 / sizeof(T)] = {};

    template <class Element>
    constexpr Pattern(Element element) {
        for (int i = 0; i < int(64 / sizeof(T)); i++) {
            elements[i] = T(element(i));
        }
    }
    operator __m512i() const {
        return load512(elements);
    }
};

template <class Term>
float lane_sum(size_t padded_d, Term term) {
    __m512 low = _mm512_setzero_ps(), high = low;
    for (size_t i = 0; i < padded_d; i += 32) {
        low += term(i);
        high += term(i + 16);
    }
    low += high;
    const __m256 eight = _mm512_castps512_ps256(low) + _mm512_extractf32x8_ps(low, 1);
    const __m128 four = _mm256_castps256_ps128(eight) + _mm256_extractf128_ps(eight, 1);
    const __m128 two = four + _mm_movehl_ps(four, four);
    return two[0] + two[1];
}

float dot(const float* x, const float* y, size_t padded_d) {
    return lane_sum(
            padded_d, [&](size_t i) { return _mm512_loadu_ps(x + i) * _mm512_loadu_ps(y + i); });
}

float distance(const float* x, const float* y, size_t padded_d) {
    return lane_sum(padded_d, [&](size_t i) {
        const __m512 gap = _mm512_loadu_ps(x + i) - _mm512_loadu_ps(y + i);
        return gap * gap;
    });
}

Extent subtract(const float* x, float weight, const float* y, size_t padded_d, float* out) {
    __m512 peak = _mm512_setzero_ps();
    const float norm2 = lane_sum(padded_d, [&](size_t i) {
        const __m512 gap = _mm512_loadu_ps(x + i) - weight * _mm512_loadu_ps(y + i);
        _mm512_storeu_ps(out + i, gap);
        peak = _mm512_max_ps(_mm512_abs_ps(gap), peak);
        return gap * gap;
    });
    return {norm2, _mm512_reduce_max_ps(peak)};
}

uint32_t quantize(const float* x, float scale, size_t padded_d, int16_t* out) {
    static constexpr Pattern<uint64_t> kUnpack([](int i) { return i % 4 * 2 + i / 4; });
    uint32_t largest = 0;
    for (size_t begin = 0; begin < padded_d; begin += kSumSpan) {
        __m512i span = _mm512_setzero_si512();
        for (size_t i = begin; i < begin + kSumSpan && i < padded_d; i += 32) {
            const __m512i words = _mm512_packs_epi32(
                    _mm512_cvtps_epi32(_mm512_loadu_ps(x + i) * scale),
                    _mm512_cvtps_epi32(_mm512_loadu_ps(x + i + 16) * scale));
            _mm512_storeu_si512(out + i, _mm512_permutexvar_epi64(kUnpack, words));
            span = _mm512_add_epi16(span, _mm512_abs_epi16(words));
        }
        const auto sum =
                uint32_t(_mm512_reduce_add_epi32(_mm512_madd_epi16(span, _mm512_set1_epi16(1))));
        largest = sum > largest ? sum : largest;
    }
    return largest;
}

// Each coordinate becomes two bytes: its weight if the code's sign bit is 0, and if it is 1. Two
// shuffles give the 4 sums of each two coordinates, and two more the 16 sums of each four.
uint32_t tables(const int16_t* query, int16_t shrink, size_t padded_d, uint8_t* out) {
    // Lane i takes the coordinates of tables i and 4 + i, so that each store is in order.
    static constexpr Pattern<uint64_t> kDeal([](int i) { return i % 2 * 4 + i / 2; });
    static constexpr Pattern<uint8_t> kEven([](int i) { return i % 16 / 4 * 4 + i % 2; });
    static constexpr Pattern<uint8_t> kOdd([](int i) { return i % 16 / 4 * 4 + 2 + i / 2 % 2; });
    static constexpr Pattern<uint8_t> kLow([](int i) { return i % 4; });
    static constexpr Pattern<uint8_t> kHigh([](int i) { return 4 + i % 16 / 4; });
    const __m512i zero = _mm512_setzero_si512();
    __m512i total = zero;
    for (size_t i = 0; i < padded_d; i += 32) {
        const __m512i words = _mm512_permutexvar_epi64(kDeal, load512(query + i));
        const __m512i weights =
                _mm512_mulhrs_epi16(_mm512_abs_epi16(words), _mm512_set1_epi16(shrink));
        total = _mm512_add_epi32(total, _mm512_madd_epi16(weights, _mm512_set1_epi16(1)));
        const __m512i bytes =
                _mm512_mask_slli_epi16(weights, _mm512_cmpgt_epi16_mask(words, zero), weights, 8);
        const __m512i twos = _mm512_add_epi8(
                _mm512_shuffle_epi8(bytes, kEven), _mm512_shuffle_epi8(bytes, kOdd));
        for (int half = 0; half < 2; half++, out += 2 * kTableBytes) {
            const __m512i skip = _mm512_set1_epi8(char(8 * half));
            const __m512i low = _mm512_shuffle_epi8(twos, _mm512_add_epi8(kLow, skip));
            const __m512i high = _mm512_shuffle_epi8(twos, _mm512_add_epi8(kHigh, skip));
            _mm512_storeu_si512(out, _mm512_add_epi8(low, high));
        }
    }
    return uint32_t(_mm512_reduce_add_epi32(total));
}

// Adds up the lookups of one span, from byte `begin` on, for blocks that lie `stride` apart. They
// add up in bytes, so each costs one shuffle and one add.
template <size_t Queries, size_t Blocks>
__attribute__((always_inline)) inline void add_span(
        const uint8_t* signs,
        size_t stride,
        size_t begin,
        size_t sign_bytes,
        const uint8_t* const* tables,
        const uint8_t* const* ahead,
        Bytes (&spans)[Queries][Blocks]) {
    const __m512i nibble = _mm512_set1_epi8(15);
    // A last byte that has no partner takes half of a register.
    auto look_up = [&](size_t b, __mmask16 lanes) __attribute__((always_inline)) {
        __m512i low[Blocks], high[Blocks];
        for (size_t k = 0; k < Blocks; k++) {
            const __m512i bytes = load_lanes(lanes, signs + k * stride + b * kBlockRows);
            low[k] = _mm512_and_si512(bytes, nibble);
            high[k] = _mm512_and_si512(_mm512_srli_epi16(bytes, 4), nibble);
            prefetch(ahead[k] + b * kBlockRows);
        }
        for (size_t q = 0; q < Queries; q++) {
            const __m512i four = load_lanes(lanes, tables[q] + b * kTableBytes);
            const __m512i low_tables = _mm512_shuffle_i32x4(four, four, 0b10100000);
            const __m512i high_tables = _mm512_shuffle_i32x4(four, four, 0b11110101);
            for (size_t k = 0; k < Blocks; k++) {
                spans[q][k] += Bytes(_mm512_shuffle_epi8(low_tables, low[k])) +
                               Bytes(_mm512_shuffle_epi8(high_tables, high[k]));
#ifdef __AVX512F__                           // not so where the tests emulate it
                asm("" : "+v"(spans[q][k])); // GCC would save the adds up, on the stack
#endif
            }
        }
    };
    if (begin + kSpanBytes <= sign_bytes) {
#pragma GCC unroll 4
        for (size_t i = 0; i < kSpanBytes; i += 2) {
            look_up(begin + i, 0xffff);
        }
    } else {
        for (size_t b = begin; b < sign_bytes; b += 2) {
            look_up(b, b + 1 < sign_bytes ? 0xffff : 0x00ff);
        }
    }
}

template <size_t Queries, size_t Blocks>
void agree_tile(
        const uint8_t* signs,
        size_t sign_bytes,
        const uint8_t* const* tables,
        uint16_t (*sums)[kPageRows],
        size_t row,
        const uint8_t* const* ahead) {
    for (size_t begin = 0; begin < sign_bytes; begin += kSpanBytes) {
        Bytes spans[Queries][Blocks] = {};
        add_span(signs, kBlockRows * sign_bytes, begin, sign_bytes, tables, ahead, spans);
#pragma GCC unroll 16
        for (size_t i = 0; i < Queries * Blocks; i++) {
            const size_t q = i / Blocks, k = i % Blocks;
            const auto span = __m512i(spans[q][k]);
            const __m512i words =
                    _mm512_cvtepu8_epi16(_mm256_add_epi8(half_of(span, 0), half_of(span, 1)));
            uint16_t* out = sums[q] + row + k * kBlockRows;
            _mm512_storeu_si512(out, begin > 0 ? _mm512_add_epi16(words, load512(out)) : words);
        }
    }
}

template <size_t Queries>
void agree_page(
        const uint8_t* signs,
        size_t blocks,
        size_t sign_bytes,
        const uint8_t* const* tables,
        uint16_t (*sums)[kPageRows],
        const uint8_t* const* ahead) {
    static constexpr decltype(&agree_tile<Queries, 1>) kByBlocks[4] = {
            agree_tile<Queries, 1>, agree_tile<Queries, 2>, agree_tile<Queries, 3>,
            agree_tile<Queries, 4>};
    for (size_t block = 0; block < blocks; block += 4) {
        const size_t row = block * kBlockRows;
        kByBlocks[blocks - block < 4 ? blocks - block - 1 : 3](
                signs + row * sign_bytes, sign_bytes, tables, sums, row, ahead + block);
    }
}

void agreement(
        const uint8_t* signs,
        size_t blocks,
        size_t sign_bytes,
        const uint8_t* const* tables,
        size_t queries,
        uint16_t (*sums)[kPageRows],
        const uint8_t* const* ahead) {
    static constexpr decltype(&agree_page<1>) kByQueries[kQueryGroup] = {
            agree_page<1>, agree_page<2>, agree_page<3>, agree_page<4>};
    kByQueries[queries - 1](signs, blocks, sign_bytes, tables, sums, ahead);
}

// Writes `first + lane` for each lane of the mask, with no branch. It compresses in a register and
// stores all of it: compressing to memory is microcode on Zen 4.
size_t pick(__mmask16 mask, size_t first, uint32_t* picked) {
    static constexpr Pattern<uint32_t> kLanes([](int i) { return i; });
    const __m512i rows = _mm512_add_epi32(kLanes, _mm512_set1_epi32(int(first)));
    _mm512_storeu_si512(picked, _mm512_mask_compress_epi32(rows, mask, rows));
    return size_t(__builtin_popcount(mask));
}

__mmask16 first_lanes(size_t n) {
    return __mmask16((1u << (n < 16 ? n : 16)) - 1);
}

size_t bounds(
        const uint16_t* sums,
        const uint8_t* norms,
        const uint8_t* alongs,
        size_t rows,
        const BoundTerms& terms,
        float limit,
        float* out,
        uint32_t first,
        uint32_t* picked) {
    const BoundTerms t = terms;
    const __m512i least = _mm512_set1_epi16(int16_t(t.least_sum));
    uint32_t hopeful = 0; // a bit for each 16 rows
    for (size_t i = (rows + kBlockRows - 1) / kBlockRows * kBlockRows; i > 0; i -= kBlockRows) {
        const uint32_t mask = _mm512_cmpge_epu16_mask(load512(sums + i - kBlockRows), least);
        hopeful = 4 * hopeful + 2 * (mask > 0xffff) + (uint16_t(mask) != 0);
    }
    hopeful &= (1u << (rows + 15) / 16) - 1;
    size_t count = 0;
    for (; hopeful != 0; hopeful &= hopeful - 1) {
        const size_t i = 16 * size_t(__builtin_ctz(hopeful));
        const __mmask16 live = first_lanes(rows - i);
        // Bytes past the last row could spell a subnormal, which is slow to multiply.
        const __m512 norm = _mm512_maskz_loadu_ps(live, norms + i * sizeof(float));
        const __m512 sum = _mm512_cvtepi32_ps(_mm512_cvtepu16_epi32(load256(sums + i)));
        __m512 factor = sum * t.per_sum + t.constant;
        factor += t.inner_product ? _mm512_cvtph_ps(load256(alongs + 2 * i)) * t.per_along : norm;
        const __m512 bound = t.base + norm * factor;
        _mm512_storeu_ps(out + i, bound);
        const __mmask16 mask =
                _mm512_mask_cmp_ps_mask(live, bound, _mm512_set1_ps(limit), _CMP_LE_OQ);
        count += picked ? pick(mask, first + i, picked + count) : 0;
    }
    return count;
}

// Turns the sums of the block that starts at `row` into bounds. `all` has added up pairs of bytes
// as words, and `odd` the upper byte of each pair.
__attribute__((always_inline)) inline void pick_postings(
        Words all, Words odd, const uint8_t* words, size_t row, size_t rows, PostingScan& q) {
    const auto evens = __m512i(all - (odd << 8)), odds = __m512i(odd);
    const auto both = Dwords(_mm512_add_epi16(
            _mm512_shuffle_i32x4(evens, odds, 0b01000100),
            _mm512_shuffle_i32x4(evens, odds, 0b11101110)));
    const Dwords sums[2] = {both & 65535, both >> 16};
    size_t count = q.count;
    for (size_t j = 0; j < 2; j++, row += 16) {
        const auto word = Dwords(load512(words + 64 * j));
        const __m512 bound =
                (q.base + __m512(word) * q.per_offset) +
                __m512(word << (32 - kScaleBits) >> 1) *
                        (_mm512_cvtepi32_ps(__m512i(sums[j])) * q.per_sum + q.constant);
        if (q.picked == nullptr) {
            _mm512_storeu_ps(q.bounds + row, bound);
            continue;
        }
        const __mmask16 mask = _mm512_mask_cmp_ps_mask(
                first_lanes(row < rows ? rows - row : 0), bound, _mm512_set1_ps(q.limit),
                _CMP_LE_OQ);
        const __m512i bits = _mm512_castps_si512(bound);
        _mm512_storeu_si512(q.bounds + count, _mm512_mask_compress_epi32(bits, mask, bits));
        count += pick(mask, row, q.picked + count);
    }
    q.count = count;
}

template <size_t Queries, size_t Blocks>
__attribute__((always_inline)) inline void scan_tile(
        const uint8_t* blocks,
        size_t row,
        size_t rows,
        size_t sign_bytes,
        PostingScan* queries,
        const uint8_t* const* ahead) {
    const size_t stride = posting_block_bytes(sign_bytes), words = kBlockRows * sign_bytes;
    const uint8_t* const signs = blocks + row / kBlockRows * stride;
    ahead += row / kBlockRows;
    const uint8_t* tables[Queries];
    for (size_t q = 0; q < Queries; q++) {
        tables[q] = queries[q].tables;
    }
    Words all[Queries][Blocks] = {}, odd[Queries][Blocks] = {};
    for (size_t begin = 0; begin < sign_bytes; begin += kSpanBytes) {
        Bytes spans[Queries][Blocks] = {};
        add_span(signs, stride, begin, sign_bytes, tables, ahead, spans);
#pragma GCC unroll 8
        for (size_t i = 0; i < Queries * Blocks; i++) {
            all[i / Blocks][i % Blocks] += Words(spans[i / Blocks][i % Blocks]);
            odd[i / Blocks][i % Blocks] += Words(spans[i / Blocks][i % Blocks]) >> 8;
        }
    }
#pragma GCC unroll 2
    for (size_t k = 0; k < Blocks; k++) {
        prefetch(ahead[k] + words);
        prefetch(ahead[k] + words + 64);
#pragma GCC unroll 4
        for (size_t q = 0; q < Queries; q++) {
            pick_postings(
                    all[q][k], odd[q][k], signs + k * stride + words, row + k * kBlockRows, rows,
                    queries[q]);
        }
    }
}

template <size_t Queries>
void scan_page(
        const uint8_t* blocks,
        size_t rows,
        size_t sign_bytes,
        PostingScan* queries,
        const uint8_t* const* ahead) {
    for (size_t q = 0; q < Queries; q++) {
        queries[q].count = 0;
    }
    size_t row = 0;
    for (; row + kBlockRows < rows; row += 2 * kBlockRows) {
        scan_tile<Queries, 2>(blocks, row, rows, sign_bytes, queries, ahead);
    }
    if (row < rows) {
        scan_tile<Queries, 1>(blocks, row, rows, sign_bytes, queries, ahead);
    }
}

void scan_postings(
        const uint8_t* blocks,
        size_t rows,
        size_t sign_bytes,
        PostingScan* queries,
        size_t n,
        const uint8_t* const* ahead) {
    static constexpr decltype(&scan_page<1>) kByQueries[kQueryGroup] = {
            scan_page<1>, scan_page<2>, scan_page<3>, scan_page<4>};
    kByQueries[n - 1](blocks, rows, sign_bytes, queries, ahead);
}

size_t select(const float* values, size_t n, float above, float limit, uint32_t* picked) {
    auto within = [&](size_t i) {
        const __m512 v = _mm512_loadu_ps(values + i);
        const __mmask16 over = _mm512_cmp_ps_mask(v, _mm512_set1_ps(above), _CMP_GT_OQ);
        return _mm512_mask_cmp_ps_mask(over, v, _mm512_set1_ps(limit), _CMP_LE_OQ);
    };
    size_t count = 0, i = 0;
    for (; i + 16 <= n; i += 16) {
        count += pick(within(i), i, picked + count);
    }
    return i < n ? count + pick(within(i) & first_lanes(n - i), i, picked + count) : count;
}

// 32 magnitudes, each at the bottom of a word whose other bits are not cleared. Lane i first gets
// the bytes of magnitudes 8i to 8i + 7, then each word gets the two bytes that cover its own.
template <int Bits>
__m512i unpack_magnitudes(const uint8_t* bytes) {
    constexpr bool kFitsLane = Bits <= 4;
    static constexpr Pattern<uint32_t> kSpread([](int i) { return i / 4 * Bits / 4 + i % 4; });
    static constexpr Pattern<uint8_t> kWindows([](int i) {
        const int lane_start = kFitsLane ? 0 : i / 16 * Bits / 4 * 4;
        return i / 2 * Bits / 8 + i % 2 - lane_start;
    });
    static constexpr Pattern<uint16_t> kShifts([](int i) { return i * Bits % 8; });
    const __m512i lanes =
            kFitsLane ? load_four_times(bytes)
                      : _mm512_permutexvar_epi32(kSpread, _mm512_broadcast_i64x4(load256(bytes)));
    return _mm512_srlv_epi16(_mm512_shuffle_epi8(lanes, kWindows), kShifts);
}

// The levels of 32 magnitudes. `tables` holds 32 levels a register.
template <int Bits>
__m512i look_up(const __m512i* tables, __m512i index) {
    if constexpr (Bits <= 5) {
        return _mm512_permutexvar_epi16(index, tables[0]);
    }
    const __m512i low = _mm512_permutex2var_epi16(tables[0], index, tables[1]);
    if constexpr (Bits == 6) {
        return low;
    }
    return _mm512_mask_blend_epi16(
            _mm512_test_epi16_mask(index, _mm512_set1_epi16(64)), low,
            _mm512_permutex2var_epi16(tables[2], index, tables[3]));
}

// Four bytes of signs. In a page they lie kBlockRows apart, and each word of the result tests one
// bit of one of them.
__mmask32 positive_signs(const uint8_t* signs, size_t step) {
    if (step == 1) {
        __mmask32 bits;
        __builtin_memcpy(&bits, signs, sizeof(bits));
        return bits;
    }
    // The second load ends with the word of the last byte, so as to read no further than that.
    constexpr int kSecond = 3 * kBlockRows + sizeof(uint16_t) - sizeof(__m512i);
    static constexpr Pattern<uint16_t> kWords([](int i) {
        const int offset = i / 8 * kBlockRows;
        return (i < 16 ? offset : int(sizeof(__m512i)) + offset - kSecond) / 2;
    });
    static constexpr Pattern<uint16_t> kBits([](int i) { return 1 << i % 8; });
    return _mm512_test_epi16_mask(
            _mm512_permutex2var_epi16(load512(signs), kWords, load512(signs + kSecond)), kBits);
}

constexpr size_t kSafeSpan = 512; // 32 products with levels cannot overflow a lane

__m512i widen(Dwords sums) {
    return _mm512_cvtepi32_epi64(half_of(__m512i(sums), 0)) +
           _mm512_cvtepi32_epi64(half_of(__m512i(sums), 1));
}

template <int Bits>
void level_dots_of(
        const RowBits* rows,
        size_t n,
        const int16_t* query,
        size_t padded_d,
        const int16_t* levels,
        int64_t* out) {
    const __m512i zero = _mm512_setzero_si512();
    // Fewer than 32 levels repeat across the register, so an index's spare bits do not matter.
    static constexpr Pattern<uint16_t> kRepeat([](int i) { return i % (1 << Bits); });
    const __m512i tables[4] = {
            _mm512_permutexvar_epi16(kRepeat, load512(levels)), load512(levels + 32),
            load512(levels + 64), load512(levels + 96)};
    for (size_t row = 0; row < n; row++) {
        auto [signs, step, magnitudes] = rows[row];
        __m512i total = zero;
        for (size_t i = 0; i < padded_d;) {
            const size_t end = i + kSafeSpan < padded_d ? i + kSafeSpan : padded_d;
            Dwords sum = {};
            for (; i < end; i += 32, magnitudes += 4 * Bits, signs += 4 * step) {
                const __mmask32 positive = positive_signs(signs, step);
                // Negating the positive levels and subtracting saves inverting the mask.
                __m512i level = tables[0];
                if constexpr (Bits > 0) {
                    level = look_up<Bits>(tables, unpack_magnitudes<Bits>(magnitudes));
                }
                const __m512i negated = _mm512_mask_sub_epi16(level, positive, zero, level);
                sum -= Dwords(_mm512_madd_epi16(negated, load512(query + i)));
            }
            total += widen(sum);
        }
        out[row] = _mm512_reduce_add_epi64(total);
    }
}

void level_dots(
        const RowBits* rows,
        size_t n,
        const int16_t* query,
        size_t padded_d,
        const int16_t* levels,
        int magnitude_bits,
        int64_t* out) {
    static constexpr decltype(&level_dots_of<0>) kByBits[8] = {
            level_dots_of<0>, level_dots_of<1>, level_dots_of<2>, level_dots_of<3>,
            level_dots_of<4>, level_dots_of<5>, level_dots_of<6>, level_dots_of<7>};
    kByBits[magnitude_bits](rows, n, query, padded_d, levels, out);
}

void row_dots(
        const uint8_t* const* rows,
        size_t n,
        const int16_t* query,
        size_t padded_d,
        const RowLevels& levels,
        int64_t* out) {
    const __m512i zero = _mm512_setzero_si512(), largest = _mm512_set1_epi16(127);
    const __m512i tables[4] = {
            load512(levels.values), load512(levels.values + 32), load512(levels.values + 64),
            load512(levels.values + 96)};
    for (size_t row = 0; row < n; row++) {
        __m512i total = zero;
        for (size_t i = 0; i < padded_d;) {
            const size_t end = i + kSafeSpan < padded_d ? i + kSafeSpan : padded_d;
            Dwords sum = {};
            for (; i < end; i += 32) {
                const __m512i index = _mm512_cvtepu8_epi16(load256(rows[row] + i));
                const __m512i level = look_up<7>(tables, index);
                const __mmask32 negative = _mm512_cmpgt_epi16_mask(index, largest);
                sum += Dwords(_mm512_madd_epi16(
                        _mm512_mask_sub_epi16(level, negative, zero, level), load512(query + i)));
            }
            total += widen(sum);
        }
        out[row] = _mm512_reduce_add_epi64(total);
    }
}

void byte_dots(
        const int8_t* const* rows, size_t n, const int16_t* query, size_t padded_d, int64_t* out) {
    for (size_t row = 0; row < n; row++) {
        Dwords sum = {};
        for (size_t i = 0; i < padded_d; i += 32) {
            sum += Dwords(_mm512_madd_epi16(
                    _mm512_cvtepi8_epi16(load256(rows[row] + i)), load512(query + i)));
        }
        out[row] = _mm512_reduce_add_epi64(widen(sum));
    }
}

template <size_t Queries>
void route_together(const Tile tile, const TileQuery* queries) {
    constexpr size_t kRegisters = kTileCentroids / 32;
    Words sums[Queries][kRegisters];
#pragma GCC unroll 16
    for (size_t i = 0; i < Queries * kRegisters; i++) {
        sums[i / kRegisters][i % kRegisters] = Words(load512(tile.start + i % kRegisters * 32));
    }
    const int8_t* bytes = tile.bytes;
    for (size_t p = 0; p < tile.pairs; p++, bytes += 2 * kTileCentroids) {
        for (size_t q = 0; q < Queries; q++) {
            const __m512i pair = _mm512_set1_epi32(int(queries[q].pairs[p]));
            for (size_t r = 0; r < kRegisters; r++) {
                sums[q][r] += Words(_mm512_maddubs_epi16(pair, load512(bytes + 64 * r)));
            }
        }
    }
#pragma GCC unroll 4
    for (size_t q = 0; q < Queries; q++) {
        const TileQuery query = queries[q];
#pragma GCC unroll 8
        for (size_t c = 0; c < kTileCentroids; c += 16) {
            const __m512i sum =
                    _mm512_cvtepi16_epi32(half_of(__m512i(sums[q][c / 32]), c / 16 % 2));
            const __m512 product = _mm512_cvtepi32_ps(sum) * _mm512_loadu_ps(tile.weights + c);
            _mm512_storeu_ps(query.out + c, _mm512_loadu_ps(tile.bias + c) + product * query.scale);
        }
    }
}

void route(const Tile& tile, const TileQuery* queries, size_t n) {
    for (; n >= 4; n -= 4, queries += 4) {
        route_together<4>(tile, queries);
    }
    for (; n > 0; n--, queries++) {
        route_together<1>(tile, queries);
    }
}

} // namespace
} // namespace avx512

const Kernel kAvx512Kernel = {
        "avx512",
        Butterflies<16>::hadamard,
        avx512::dot,
        avx512::distance,
        avx512::subtract,
        Elementwise::widen,
        Elementwise::combine,
        avx512::quantize,
        avx512::tables,
        avx512::agreement,
        avx512::bounds,
        avx512::scan_postings,
        avx512::select,
        OrderStatistics<16>::minima,
        OrderStatistics<16>::cutoff,
        avx512::level_dots,
        avx512::row_dots,
        avx512::byte_dots,
        avx512::route,
};

} // namespace faiss_tq
