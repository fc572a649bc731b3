// AVX2. One register holds the same byte of signs of 32 codes, and each of its nibbles is one
// vpshufb into a table that both 128-bit halves hold:
//
//   signs   | code 0 | code 1 | ... | code 15 || code 16 | ... | code 31 |
//   table   | 16 entries of 4 coordinates     || the same 16 entries     |
//
// This file uses no standard templates: the linker could hand their AVX2 copies to other files.
#include <immintrin.h>

#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/butterflies.h>
#include <faiss_tq/kernels/cache_line.h>
#include <faiss_tq/kernels/elementwise.h>
#include <faiss_tq/kernels/order_statistics.h>

namespace faiss_tq {

namespace avx2 {
namespace {

// Sums of these types stay in place; GCC copies a __m256i accumulator at every step.
using Bytes = uint8_t __attribute__((vector_size(32)));
using Words = uint16_t __attribute__((vector_size(32)));
using Dwords = uint32_t __attribute__((vector_size(32)));

__m128i load128(const void* p) {
    return _mm_loadu_si128(static_cast<const __m128i*>(p));
}

__m256i load256(const void* p) {
    return _mm256_loadu_si256(static_cast<const __m256i*>(p));
}

__m256i load_twice(const void* p) {
    return _mm256_broadcastsi128_si256(load128(p));
}

void store256(void* p, __m256i v) {
    _mm256_storeu_si256(static_cast<__m256i*>(p), v);
}

__m256 floats_from_int16(__m128i v) {
    return _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(v));
}

uint32_t sum_uint16(__m256i v) {
    const __m256i pairs = _mm256_madd_epi16(v, _mm256_set1_epi16(1));
    __m128i sum = _mm_add_epi32(_mm256_castsi256_si128(pairs), _mm256_extracti128_si256(pairs, 1));
    sum = _mm_add_epi32(sum, _mm_unpackhi_epi64(sum, sum));
    return uint32_t(_mm_cvtsi128_si32(_mm_add_epi32(sum, _mm_srli_epi64(sum, 32))));
}

template <class Term>
float lane_sum(size_t padded_d, Term term) {
    __m256 lanes[4] = {};
    for (size_t i = 0; i < padded_d; i += 32) {
        for (size_t j = 0; j < 4; j++) {
            lanes[j] += term(i + 8 * j);
        }
    }
    const __m256 eight = (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
    const __m128 four = _mm256_castps256_ps128(eight) + _mm256_extractf128_ps(eight, 1);
    const __m128 two = four + _mm_movehl_ps(four, four);
    return two[0] + two[1];
}

float dot(const float* x, const float* y, size_t padded_d) {
    return lane_sum(
            padded_d, [&](size_t i) { return _mm256_loadu_ps(x + i) * _mm256_loadu_ps(y + i); });
}

float distance(const float* x, const float* y, size_t padded_d) {
    return lane_sum(padded_d, [&](size_t i) {
        const __m256 gap = _mm256_loadu_ps(x + i) - _mm256_loadu_ps(y + i);
        return gap * gap;
    });
}

Extent subtract(const float* x, float weight, const float* y, size_t padded_d, float* out) {
    __m256 peak = _mm256_setzero_ps();
    const float norm2 = lane_sum(padded_d, [&](size_t i) {
        const __m256 gap = _mm256_loadu_ps(x + i) - weight * _mm256_loadu_ps(y + i);
        _mm256_storeu_ps(out + i, gap);
        peak = _mm256_max_ps(peak, _mm256_andnot_ps(_mm256_set1_ps(-0.0f), gap));
        return gap * gap;
    });
    __m128 top = _mm_max_ps(_mm256_castps256_ps128(peak), _mm256_extractf128_ps(peak, 1));
    top = _mm_max_ps(top, _mm_movehl_ps(top, top));
    return {norm2, _mm_max_ps(top, _mm_movehdup_ps(top))[0]};
}

uint32_t quantize(const float* x, float scale, size_t padded_d, int16_t* out) {
    uint32_t largest = 0;
    for (size_t begin = 0; begin < padded_d; begin += kSumSpan) {
        __m256i span = _mm256_setzero_si256();
        for (size_t i = begin; i < begin + kSumSpan && i < padded_d; i += 16) {
            const __m256i words = _mm256_packs_epi32(
                    _mm256_cvtps_epi32(_mm256_loadu_ps(x + i) * scale),
                    _mm256_cvtps_epi32(_mm256_loadu_ps(x + i + 8) * scale));
            store256(out + i, _mm256_permute4x64_epi64(words, 0xd8));
            span = _mm256_add_epi16(span, _mm256_abs_epi16(words));
        }
        const uint32_t sum = sum_uint16(span);
        largest = sum > largest ? sum : largest;
    }
    return largest;
}

// Each coordinate becomes two bytes: its weight if the code's sign bit is 0, and if it is 1. A
// table is then the sum of four shuffles of those bytes.
uint32_t tables(const int16_t* query, int16_t shrink, size_t padded_d, uint8_t* out) {
    const __m128i entries = _mm_setr_epi8(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    __m256i picks[2][4];
    for (int j = 0; j < 4; j++) {
        const __m128i bit = _mm_and_si128(_mm_srli_epi16(entries, j), _mm_set1_epi8(1));
        for (int half = 0; half < 2; half++) {
            picks[half][j] = _mm256_add_epi8(
                    _mm256_broadcastsi128_si256(bit), _mm256_set1_epi8(char(8 * half + 2 * j)));
        }
    }
    __m256i total = _mm256_setzero_si256();
    for (size_t i = 0; i < padded_d; i += 16, out += 2 * kTableBytes) {
        const __m256i words = load256(query + i);
        const __m256i weights =
                _mm256_mulhrs_epi16(_mm256_abs_epi16(words), _mm256_set1_epi16(shrink));
        total = _mm256_add_epi16(total, weights);
        const __m256i bytes = _mm256_blendv_epi8(
                weights, _mm256_slli_epi16(weights, 8),
                _mm256_cmpgt_epi16(words, _mm256_setzero_si256()));
        for (int half = 0; half < 2; half++) {
            __m256i sum = _mm256_shuffle_epi8(bytes, picks[half][0]);
            for (int j = 1; j < 4; j++) {
                sum = _mm256_add_epi8(sum, _mm256_shuffle_epi8(bytes, picks[half][j]));
            }
            _mm256_storeu2_m128i(
                    reinterpret_cast<__m128i*>(out + kTableBytes + 16 * half),
                    reinterpret_cast<__m128i*>(out + 16 * half), sum);
        }
    }
    // A lane takes a sixteenth of the coordinates but may take all of their weight.
    const __m256i low = _mm256_and_si256(total, _mm256_set1_epi16(255));
    return sum_uint16(low) + 256 * sum_uint16(_mm256_srli_epi16(total, 8));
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
    const __m256i nibble = _mm256_set1_epi8(15);
    auto look_up = [&](size_t i) __attribute__((always_inline)) {
        const size_t b = begin + i;
        __m256i low[Blocks], high[Blocks];
        for (size_t k = 0; k < Blocks; k++) {
            __m256i bytes = load256(signs + k * stride + b * kBlockRows);
            asm("" : "+x"(bytes)); // GCC would load them twice
            low[k] = _mm256_and_si256(bytes, nibble);
            high[k] = _mm256_and_si256(_mm256_srli_epi16(bytes, 4), nibble);
        }
        if (i % 2 < Blocks) {
            prefetch(ahead[i % 2] + (b - i % 2) * kBlockRows);
        }
        for (size_t q = 0; q < Queries; q++) {
            for (size_t half = 0; half < 2; half++) {
                const __m256i table = load_twice(tables[q] + b * kTableBytes + 16 * half);
                for (size_t k = 0; k < Blocks; k++) {
                    spans[q][k] += Bytes(_mm256_shuffle_epi8(table, half ? high[k] : low[k]));
                    asm("" : "+x"(spans[q][k])); // and would save the adds up, on the stack
                }
            }
        }
    };
    if (begin + kSpanBytes <= sign_bytes) {
#pragma GCC unroll 8
        for (size_t i = 0; i < kSpanBytes; i++) {
            look_up(i);
        }
    } else {
        for (size_t i = 0; begin + i < sign_bytes; i++) {
            look_up(i);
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
    const uint8_t* const next[2] = {ahead[0], ahead[Blocks - 1]};
    for (size_t begin = 0; begin < sign_bytes; begin += kSpanBytes) {
        Bytes spans[Queries][Blocks] = {};
        add_span(signs, kBlockRows * sign_bytes, begin, sign_bytes, tables, next, spans);
        for (size_t q = 0; q < Queries; q++) {
            for (size_t k = 0; k < Blocks; k++) {
                uint16_t* out = sums[q] + row + k * kBlockRows;
                __m256i first = _mm256_cvtepu8_epi16(_mm256_castsi256_si128(__m256i(spans[q][k])));
                __m256i second =
                        _mm256_cvtepu8_epi16(_mm256_extracti128_si256(__m256i(spans[q][k]), 1));
                if (begin > 0) {
                    first = _mm256_add_epi16(first, load256(out));
                    second = _mm256_add_epi16(second, load256(out + 16));
                }
                store256(out, first);
                store256(out + 16, second);
            }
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
    for (size_t row = 0; row < blocks * kBlockRows; row += 2 * kBlockRows) {
        const size_t at = row * sign_bytes;
        if (row + kBlockRows < blocks * kBlockRows) {
            agree_tile<Queries, 2>(
                    signs + at, sign_bytes, tables, sums, row, ahead + row / kBlockRows);
        } else {
            agree_tile<Queries, 1>(
                    signs + at, sign_bytes, tables, sums, row, ahead + row / kBlockRows);
        }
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

// For each mask of 8 lanes, the numbers of the lanes that are set, a byte each.
struct SetLanes {
    uint64_t numbers[256] = {};
    constexpr SetLanes() {
        for (int mask = 0; mask < 256; mask++) {
            for (int lane = 7; lane >= 0; lane--) {
                numbers[mask] =
                        mask >> lane & 1 ? numbers[mask] << 8 | uint64_t(lane) : numbers[mask];
            }
        }
    }
};
constexpr SetLanes kSetLanes;

// Writes `first + lane` for each lane that passed, of the first `valid`, with no branch.
size_t pick(__m256 passed, size_t valid, uint32_t first, uint32_t* picked) {
    const uint32_t mask =
            _bzhi_u32(uint32_t(_mm256_movemask_ps(passed)), valid < 8 ? uint32_t(valid) : 8);
    const __m256i lanes = _mm256_cvtepu8_epi32(_mm_loadu_si64(&kSetLanes.numbers[mask]));
    store256(picked, __m256i(Dwords(lanes) + first));
    return size_t(__builtin_popcount(mask));
}

// Bit g says whether rows 8g to 8g + 7 have a sum of at least `least`.
uint32_t hopeful_groups(const uint16_t* sums, size_t rows, uint16_t least) {
    uint32_t groups = ~0u;
    for (size_t i = 0; least > 0 && i < rows; i += 32) {
        const __m256i bar = _mm256_set1_epi16(int16_t(least - 1));
        const __m256i excess = _mm256_packs_epi16(
                _mm256_subs_epu16(load256(sums + i), bar),
                _mm256_subs_epu16(load256(sums + i + 16), bar));
        const __m256i none = _mm256_cmpeq_epi64(excess, _mm256_setzero_si256());
        groups ^= uint32_t(_mm256_movemask_pd(_mm256_castsi256_pd(none))) << i / 8;
    }
    // Packing swaps the middle two of every four groups.
    groups = (groups & 0x99999999) | (groups & 0x22222222) << 1 | (groups & 0x44444444) >> 1;
    return _bzhi_u32(groups, uint32_t(rows + 7) / 8);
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
    size_t count = 0;
    for (uint32_t groups = hopeful_groups(sums, rows, t.least_sum); groups; groups &= groups - 1) {
        const size_t i = 8 * size_t(__builtin_ctz(groups));
        const __m256 norm = _mm256_castsi256_ps(load256(norms + i * sizeof(float)));
        const __m256 sum = _mm256_cvtepi32_ps(_mm256_cvtepu16_epi32(load128(sums + i)));
        __m256 factor = sum * t.per_sum + t.constant;
        factor += t.inner_product ? _mm256_cvtph_ps(load128(alongs + 2 * i)) * t.per_along : norm;
        const __m256 bound = t.base + norm * factor;
        _mm256_storeu_ps(out + i, bound);
        if (picked != nullptr) {
            const __m256 passed = _mm256_cmp_ps(bound, _mm256_set1_ps(limit), _CMP_LE_OQ);
            count += pick(passed, rows - i, first + uint32_t(i), picked + count);
        }
    }
    return count;
}

// A block's sums. `all` has added up pairs of bytes as words, and `odd` the upper byte of each.
struct BlockSums {
    Words all, odd;
};
using PageSums = BlockSums[kPageRows / kBlockRows];

template <size_t Queries, size_t Blocks>
__attribute__((always_inline)) inline void sum_tile(
        const uint8_t* signs,
        size_t sign_bytes,
        const uint8_t* const* tables,
        const uint8_t* const* ahead,
        PageSums* out,
        size_t block) {
    const uint8_t* const next[2] = {ahead[block], ahead[block + Blocks - 1]};
    BlockSums sums[Queries * Blocks] = {};
    auto add = [&](size_t begin, size_t end) __attribute__((always_inline)) {
        Bytes spans[Queries][Blocks] = {};
        add_span(signs, posting_block_bytes(sign_bytes), begin, end, tables, next, spans);
#pragma GCC unroll 8
        for (size_t i = 0; i < Queries * Blocks; i++) {
            sums[i].all += Words(spans[i / Blocks][i % Blocks]);
            sums[i].odd += Words(spans[i / Blocks][i % Blocks]) >> 8;
        }
    };
    const size_t whole = sign_bytes / kSpanBytes * kSpanBytes;
    for (size_t begin = 0; begin < whole; begin += kSpanBytes) {
        add(begin, begin + kSpanBytes);
    }
    if (whole < sign_bytes) {
        add(whole, sign_bytes);
    }
    for (size_t k = 0; k < Blocks; k++) {
        prefetch(next[k] + kBlockRows * sign_bytes);
        prefetch(next[k] + kBlockRows * sign_bytes + kCacheLine);
    }
#pragma GCC unroll 8
    for (size_t i = 0; i < Queries * Blocks; i++) {
        out[i / Blocks][block + i % Blocks] = sums[i];
    }
}

// Turns a page's sums into bounds.
template <bool Picks>
void bound_postings(
        const BlockSums* sums,
        const uint8_t* blocks,
        size_t rows,
        size_t sign_bytes,
        PostingScan& query) {
    const PostingScan q = query;
    const size_t words = kBlockRows * sign_bytes;
    size_t count = 0;
    for (size_t row = 0; row < rows;
         row += kBlockRows, blocks += posting_block_bytes(sign_bytes), sums++) {
        const auto evens = Dwords(sums->all - (sums->odd << 8)), odds = Dwords(sums->odd);
        const Dwords parts[4] = {evens & 65535, odds & 65535, evens >> 16, odds >> 16};
        __m256 bounds[4];
        uint32_t mask = 0;
        for (size_t j = 0; j < 4; j++) {
            const auto word = Dwords(load256(blocks + words + 32 * j));
            bounds[j] = (q.base + __m256(word) * q.per_offset) +
                        __m256(word << (32 - kScaleBits) >> 1) *
                                (_mm256_cvtepi32_ps(__m256i(parts[j])) * q.per_sum + q.constant);
            if (Picks) {
                const __m256 passed = _mm256_cmp_ps(bounds[j], _mm256_set1_ps(q.limit), _CMP_LE_OQ);
                mask |= uint32_t(_mm256_movemask_ps(passed)) << 8 * j;
            } else {
                _mm256_storeu_ps(q.bounds + row + 8 * j, bounds[j]);
            }
        }
        if (mask == 0) {
            continue;
        }
        mask = _bzhi_u32(mask, uint32_t(rows - row < kBlockRows ? rows - row : kBlockRows));
        Dwords first = Dwords{} + uint32_t(row);
        for (size_t j = 0; j < 4; j++, mask >>= 8, first += 8) {
            const __m256i lanes =
                    _mm256_cvtepu8_epi32(_mm_loadu_si64(&kSetLanes.numbers[mask & 255]));
            _mm256_storeu_ps(q.bounds + count, _mm256_permutevar8x32_ps(bounds[j], lanes));
            store256(q.picked + count, __m256i(Dwords(lanes) + first));
            count += size_t(__builtin_popcount(mask & 255));
        }
    }
    query.count = count;
}

// All sums come first, as the registers cannot hold both steps' constants.
template <size_t Queries>
void scan_page(
        const uint8_t* blocks,
        size_t rows,
        size_t sign_bytes,
        PostingScan* queries,
        const uint8_t* const* ahead) {
    const size_t count = (rows + kBlockRows - 1) / kBlockRows;
    const size_t stride = posting_block_bytes(sign_bytes);
    const uint8_t* tables[Queries];
    for (size_t q = 0; q < Queries; q++) {
        tables[q] = queries[q].tables;
    }
    // Two blocks share each table, as long as the registers hold their sums.
    PageSums sums[Queries];
    size_t block = 0;
    for (; Queries <= 2 && block + 1 < count; block += 2) {
        sum_tile<Queries, 2>(blocks + block * stride, sign_bytes, tables, ahead, sums, block);
    }
    for (; block < count; block++) {
        sum_tile<Queries, 1>(blocks + block * stride, sign_bytes, tables, ahead, sums, block);
    }
    for (size_t q = 0; q < Queries; q++) {
        const auto bound = queries[q].picked ? bound_postings<true> : bound_postings<false>;
        bound(sums[q], blocks, rows, sign_bytes, queries[q]);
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

// Which groups of 32 may have any is found first, as a branch on that could not be foreseen.
size_t select(const float* values, size_t n, float above, float limit, uint32_t* picked) {
    auto is_low = [&](size_t i) {
        return _mm256_cmp_ps(_mm256_set1_ps(limit), _mm256_loadu_ps(values + i), _CMP_GE_OQ);
    };
    size_t count = 0;
    for (size_t first = 0; first < n; first += 64 * 32) {
        const size_t groups = n - first < 64 * 32 ? (n - first + 31) / 32 : 64;
        uint64_t any = 0;
        for (size_t i = first + 32 * groups; i > first; i -= 32) {
            const __m256 low = _mm256_or_ps(
                    _mm256_or_ps(is_low(i - 32), is_low(i - 24)),
                    _mm256_or_ps(is_low(i - 16), is_low(i - 8)));
            any = 2 * any + (_mm256_movemask_ps(low) != 0);
        }
        for (; any != 0; any &= any - 1) {
            const size_t i = first + 32 * size_t(__builtin_ctzll(any));
            uint32_t mask = 0;
            for (size_t j = 0; j < 32; j += 8) {
                const __m256 high = _mm256_cmp_ps(
                        _mm256_set1_ps(above), _mm256_loadu_ps(values + i + j), _CMP_LT_OQ);
                mask |= uint32_t(_mm256_movemask_ps(_mm256_and_ps(high, is_low(i + j)))) << j;
            }
            mask = _bzhi_u32(mask, uint32_t(n - i < 32 ? n - i : 32));
            Dwords start = Dwords{} + uint32_t(i);
            for (size_t j = 0; j < 4; j++, mask >>= 8, start += 8) {
                const __m128i lanes = _mm_loadu_si64(&kSetLanes.numbers[mask & 255]);
                store256(picked + count, __m256i(Dwords(_mm256_cvtepu8_epi32(lanes)) + start));
                count += size_t(__builtin_popcount(mask & 255));
            }
        }
    }
    return count;
}

constexpr size_t kSafeSpan = 256; // 32 products with levels cannot overflow a lane

__m256i widen(Dwords sums) {
    return _mm256_cvtepi32_epi64(_mm256_castsi256_si128(__m256i(sums))) +
           _mm256_cvtepi32_epi64(_mm256_extracti128_si256(__m256i(sums), 1));
}

int64_t sum_int64(__m256i v) {
    const __m128i two = _mm256_castsi256_si128(v) + _mm256_extracti128_si256(v, 1);
    return two[0] + two[1];
}

// For each byte of signs, eight words of +1 or -1.
struct SignWords {
    alignas(16) int16_t words[256][8] = {};
    constexpr SignWords() {
        for (int i = 0; i < 256 * 8; i++) {
            words[i / 8][i % 8] = int16_t(2 * (i / 8 >> i % 8 & 1) - 1);
        }
    }
};
constexpr SignWords kSignWords;

// Where 16 magnitudes lie in their 2 * Bits bytes: the two bytes that cover each, and the factor
// that lifts it to the top of a word.
template <int Bits>
struct Windows {
    uint8_t bytes[32] = {};
    uint16_t lifts[16] = {};
    constexpr Windows() {
        for (int i = 0; i < 16; i++) {
            bytes[2 * i] = uint8_t(i * Bits / 8);
            bytes[2 * i + 1] = uint8_t(i * Bits / 8 + 1);
            lifts[i] = uint16_t(1 << (16 - Bits - i * Bits % 8));
        }
    }
};

// 32 magnitudes as bytes, in the order 0-7, 16-23 | 8-15, 24-31, which unpacking to words undoes.
template <int Bits>
__m256i unpack_magnitudes(const uint8_t* bytes) {
    static constexpr Windows<Bits> kWindows;
    __m256i words[2];
    for (int half = 0; half < 2; half++) {
        const __m256i windows =
                _mm256_shuffle_epi8(load_twice(bytes + 2 * Bits * half), load256(kWindows.bytes));
        words[half] =
                _mm256_srli_epi16(_mm256_mullo_epi16(windows, load256(kWindows.lifts)), 16 - Bits);
    }
    return _mm256_packus_epi16(words[0], words[1]);
}

template <>
__m256i unpack_magnitudes<4>(const uint8_t* bytes) {
    const __m256i words = _mm256_shuffle_epi8(
            load_twice(bytes), _mm256_setr_epi8(
                                       0, -1, 1, -1, 2, -1, 3, -1, 8, -1, 9, -1, 10, -1, 11, -1, 4,
                                       -1, 5, -1, 6, -1, 7, -1, 12, -1, 13, -1, 14, -1, 15, -1));
    return _mm256_and_si256(
            _mm256_or_si256(words, _mm256_slli_epi16(words, 4)), _mm256_set1_epi8(15));
}

template <int Bits>
void level_dots_of(
        const RowBits* rows,
        size_t n,
        const int16_t* query,
        size_t padded_d,
        const int16_t* levels,
        int64_t* out) {
    constexpr int kTables = Bits <= 4 ? 1 : 1 << (Bits - 4);
    // vpshufb takes an index's low four bits, and gives 0 for a negative one. So table t is looked
    // up at the index less 16 t, and holds what takes table t - 1 to it, by exclusive or.
    __m128i low[kTables], high[kTables];
    for (int t = 0; t < kTables; t++) {
        __m128i a = load128(levels + 16 * t), b = load128(levels + 16 * t + 8);
        if (t > 0) {
            a ^= load128(levels + 16 * t - 16);
            b ^= load128(levels + 16 * t - 8);
        }
        const __m128i byte = _mm_set1_epi16(255);
        low[t] = _mm_packus_epi16(a & byte, b & byte);
        high[t] = _mm_packus_epi16(_mm_srli_epi16(a, 8), _mm_srli_epi16(b, 8));
    }
    for (size_t row = 0; row < n; row++) {
        auto [signs, step, magnitudes] = rows[row];
        __m256i total = _mm256_setzero_si256();
        for (size_t i = 0; i < padded_d;) {
            const size_t end = i + kSafeSpan < padded_d ? i + kSafeSpan : padded_d;
            Dwords sum = {};
            for (; i < end; i += 32, magnitudes += 4 * Bits) {
                __m256i index = _mm256_setzero_si256();
                if constexpr (Bits > 0) {
                    index = unpack_magnitudes<Bits>(magnitudes);
                }
                __m256i lo = _mm256_setzero_si256(), hi = lo;
                if constexpr (kTables > 2) {
                    asm("" : "+m"(low), "+m"(high)); // too many for the registers
                }
                for (int t = 0; t < kTables; t++) {
                    lo ^= _mm256_shuffle_epi8(load_twice(low + t), index);
                    hi ^= _mm256_shuffle_epi8(load_twice(high + t), index);
                    index = _mm256_sub_epi8(index, _mm256_set1_epi8(16));
                    asm("" : "+x"(index)); // GCC would keep a constant for each t
                }
                const __m256i words[2] = {
                        _mm256_unpacklo_epi8(lo, hi), _mm256_unpackhi_epi8(lo, hi)};
                for (size_t half = 0; half < 2; half++, signs += 2 * step) {
                    const __m256i sign = _mm256_set_m128i(
                            load128(kSignWords.words[signs[step]]),
                            load128(kSignWords.words[signs[0]]));
                    sum += Dwords(_mm256_madd_epi16(
                            _mm256_sign_epi16(words[half], sign), load256(query + i + 16 * half)));
                }
            }
            total += widen(sum);
        }
        out[row] = sum_int64(total);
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
    const __m256i low = load_twice(levels.low_starts), high = load_twice(levels.high_starts);
    const __m256i slopes = load_twice(levels.slopes), bends = load_twice(levels.bends);
    const __m256i shape = load_twice(levels.shape);
    for (size_t row = 0; row < n; row++) {
        __m256i total = _mm256_setzero_si256();
        for (size_t i = 0; i < padded_d;) {
            const size_t end = i + kSafeSpan < padded_d ? i + kSafeSpan : padded_d;
            Dwords sum = {};
            for (; i < end; i += 32) {
                const auto bytes = Bytes(_mm256_permute4x64_epi64(load256(rows[row] + i), 0xd8));
                const auto run = __m256i(Bytes(Words(bytes) >> 3) & 15), step = __m256i(bytes & 7);
                const auto sign = __m256i(bytes | 1), twice = _mm256_add_epi8(step, step);
                const __m256i lo = _mm256_shuffle_epi8(low, run),
                              hi = _mm256_shuffle_epi8(high, run);
                const __m256i slope = _mm256_shuffle_epi8(slopes, run);
                const __m256i bend = _mm256_shuffle_epi8(bends, run);
                const __m256i bent = _mm256_shuffle_epi8(shape, step);
                auto add_half = [&](auto unpack, size_t first) {
                    const __m256i level = _mm256_add_epi16(
                            unpack(lo, hi),
                            _mm256_maddubs_epi16(unpack(slope, bend), unpack(twice, bent)));
                    sum += Dwords(_mm256_madd_epi16(
                            _mm256_sign_epi16(level, unpack(sign, sign)), load256(query + first)));
                };
                add_half([](__m256i a, __m256i b) { return _mm256_unpacklo_epi8(a, b); }, i);
                add_half([](__m256i a, __m256i b) { return _mm256_unpackhi_epi8(a, b); }, i + 16);
            }
            total += widen(sum);
        }
        out[row] = sum_int64(total);
    }
}

// Each half of a register adds up at most 8,192 products, which cannot overflow.
void byte_dots(
        const int8_t* const* rows, size_t n, const int16_t* query, size_t padded_d, int64_t* out) {
    auto product = [&](size_t row, size_t i) {
        return Dwords(_mm256_madd_epi16(
                _mm256_cvtepi8_epi16(load128(rows[row] + i)), load256(query + i)));
    };
    size_t row = 0;
    for (; row + 4 <= n; row += 4) {
        Dwords sums[4] = {};
        for (size_t i = 0; i < padded_d; i += 32) {
            for (size_t j = 0; j < 8; j++) {
                sums[j % 4] += product(row + j % 4, i + j / 4 * 16);
            }
        }
        const __m256i halves = _mm256_hadd_epi32(
                _mm256_hadd_epi32(__m256i(sums[0]), __m256i(sums[1])),
                _mm256_hadd_epi32(__m256i(sums[2]), __m256i(sums[3])));
        store256(out + row, widen(Dwords(halves)));
    }
    for (; row < n; row++) {
        Dwords sums[2] = {};
        for (size_t i = 0; i < padded_d; i += 32) {
            sums[0] += product(row, i);
            sums[1] += product(row, i + 16);
        }
        out[row] = sum_int64(widen(sums[0] + sums[1]));
    }
}

// Scores `Registers` times 16 of a tile's centroids, from centroid `first` on.
template <size_t Queries, size_t Registers>
void route_part(const Tile tile, const TileQuery* queries, size_t first) {
    Words sums[Queries][Registers];
#pragma GCC unroll 8
    for (size_t i = 0; i < Queries * Registers; i++) {
        sums[i / Registers][i % Registers] =
                Words(load256(tile.start + first + i % Registers * 16));
    }
    const int8_t* bytes = tile.bytes + 2 * first;
#pragma GCC unroll 2
    for (size_t p = 0; p < tile.pairs; p++, bytes += 2 * kTileCentroids) {
        for (size_t r = 0; r < Registers; r++) {
            __m256i centroids = load256(bytes + 32 * r);
            asm("" : "+x"(centroids)); // GCC would load them again for each query
            for (size_t q = 0; q < Queries; q++) {
                const __m256i pair = _mm256_set1_epi32(int(queries[q].pairs[p]));
                sums[q][r] += Words(_mm256_maddubs_epi16(pair, centroids));
            }
        }
    }
#pragma GCC unroll 4
    for (size_t q = 0; q < Queries; q++) {
        const TileQuery query = queries[q];
#pragma GCC unroll 16
        for (size_t i = 0; i < 2 * Registers; i++) {
            const auto words = __m256i(sums[q][i / 2]);
            const __m128i half =
                    i % 2 == 0 ? _mm256_castsi256_si128(words) : _mm256_extracti128_si256(words, 1);
            const size_t c = first + 8 * i;
            const __m256 product = floats_from_int16(half) * _mm256_loadu_ps(tile.weights + c);
            _mm256_storeu_ps(query.out + c, _mm256_loadu_ps(tile.bias + c) + product * query.scale);
        }
    }
}

void route(const Tile& tile, const TileQuery* queries, size_t n) {
    for (size_t first = 0; first < kTileCentroids; first += 32) {
        for (size_t q = 0; q + 4 <= n; q += 4) {
            route_part<4, 2>(tile, queries + q, first);
        }
    }
    for (size_t q = n / 4 * 4; q < n; q++) {
        route_part<1, kTileCentroids / 16>(tile, queries + q, 0);
    }
}

} // namespace
} // namespace avx2

const Kernel kAvx2Kernel = {
        "avx2",
        Butterflies<8>::hadamard,
        avx2::dot,
        avx2::distance,
        avx2::subtract,
        Elementwise::widen,
        Elementwise::combine,
        avx2::quantize,
        avx2::tables,
        avx2::agreement,
        avx2::bounds,
        avx2::scan_postings,
        avx2::select,
        OrderStatistics<8>::minima,
        OrderStatistics<8>::cutoff,
        avx2::level_dots,
        avx2::row_dots,
        avx2::byte_dots,
        avx2::route,
};

} // namespace faiss_tq
