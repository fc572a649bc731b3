// NEON, for AArch64. One register holds the same byte of signs of 16 codes, and each of its nibbles
// is one tbl:
//
//   signs   | code 0 | code 1 | ... | code 15 |    and a second register for codes 16 to 31
//   table   | 16 entries of 4 coordinates     |
#include <arm_neon.h>

#include <algorithm>

#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/butterflies.h>
#include <faiss_tq/kernels/cache_line.h>
#include <faiss_tq/kernels/elementwise.h>
#include <faiss_tq/kernels/order_statistics.h>

namespace faiss_tq {

namespace neon {
namespace {

constexpr uint8x16_t kLanes = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

template <class Term>
float lane_sum(size_t padded_d, Term term) {
    float32x4_t lanes[8] = {};
    for (size_t i = 0; i < padded_d; i += 32) {
        for (size_t j = 0; j < 8; j++) {
            lanes[j] += term(i + 4 * j);
        }
    }
    const float32x4_t four = ((lanes[0] + lanes[4]) + (lanes[2] + lanes[6])) +
                             ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7]));
    return vaddv_f32(vget_low_f32(four) + vget_high_f32(four));
}

float dot(const float* x, const float* y, size_t padded_d) {
    return lane_sum(padded_d, [&](size_t i) { return vld1q_f32(x + i) * vld1q_f32(y + i); });
}

float distance(const float* x, const float* y, size_t padded_d) {
    return lane_sum(padded_d, [&](size_t i) {
        const float32x4_t gap = vld1q_f32(x + i) - vld1q_f32(y + i);
        return gap * gap;
    });
}

Extent subtract(const float* x, float weight, const float* y, size_t padded_d, float* out) {
    float32x4_t peak = {};
    const float norm2 = lane_sum(padded_d, [&](size_t i) {
        const float32x4_t gap = vld1q_f32(x + i) - weight * vld1q_f32(y + i);
        vst1q_f32(out + i, gap);
        peak = vmaxnmq_f32(peak, vabsq_f32(gap));
        return gap * gap;
    });
    return {norm2, vmaxvq_f32(peak)};
}

uint32_t quantize(const float* x, float scale, size_t padded_d, int16_t* out) {
    uint32_t largest = 0;
    for (size_t begin = 0; begin < padded_d; begin += kSumSpan) {
        int16x8_t span = {};
        for (size_t i = begin; i < std::min(begin + kSumSpan, padded_d); i += 8) {
            const int16x8_t words = vmovn_high_s32(
                    vmovn_s32(vcvtnq_s32_f32(vld1q_f32(x + i) * scale)),
                    vcvtnq_s32_f32(vld1q_f32(x + i + 4) * scale));
            vst1q_s16(out + i, words);
            span += vabsq_s16(words);
        }
        largest = std::max(largest, uint32_t(vaddlvq_s16(span)));
    }
    return largest;
}

// Each coordinate becomes two bytes: its weight if the code's sign bit is 0, and if it is 1. Two
// lookups give the 4 sums of each two coordinates, and two more the 16 sums of each four.
uint32_t tables(const int16_t* query, int16_t shrink, size_t padded_d, uint8_t* out) {
    const uint8x16_t even = kLanes & 13, odd = (kLanes & 12) + 2 + (kLanes >> 1 & 1);
    const uint8x16_t low = kLanes & 3, high = 4 + (kLanes >> 2);
    int32x4_t total = {};
    for (size_t i = 0; i < padded_d; i += 8, out += kTableBytes) {
        const int16x8_t words = vld1q_s16(query + i);
        const int16x8_t weights = vqrdmulhq_n_s16(vabsq_s16(words), shrink);
        total = vpadalq_s16(total, weights);
        const uint8x16_t bytes = vreinterpretq_u8_s16(
                vbslq_s16(vcgtzq_s16(words), vshlq_n_s16(weights, 8), weights));
        const uint8x16_t twos = vqtbl1q_u8(bytes, even) + vqtbl1q_u8(bytes, odd);
        vst1q_u8(out, vqtbl1q_u8(twos, low) + vqtbl1q_u8(twos, high));
        vst1q_u8(out + 16, vqtbl1q_u8(twos, low + 8) + vqtbl1q_u8(twos, high + 8));
    }
    return uint32_t(vaddvq_s32(total));
}

// Adds up a block's lookups of one span, from byte `begin` on. They add up in bytes, so each costs
// one tbl and one add.
template <size_t Queries>
void add_span(
        const uint8_t* signs,
        size_t begin,
        size_t sign_bytes,
        const uint8_t* const* tables,
        const uint8_t* ahead,
        uint8x16_t (&spans)[Queries][2]) {
    for (size_t b = begin; b < std::min(begin + kSpanBytes, sign_bytes); b++) {
        prefetch(ahead + b * kBlockRows);
        for (size_t half = 0; half < 2; half++) {
            const uint8x16_t bytes = vld1q_u8(signs + b * kBlockRows + 16 * half);
            for (size_t q = 0; q < Queries; q++) {
                const uint8_t* table = tables[q] + b * kTableBytes;
                spans[q][half] += vqtbl1q_u8(vld1q_u8(table), bytes & 15) +
                                  vqtbl1q_u8(vld1q_u8(table + 16), bytes >> 4);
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
    for (size_t row = 0; row < blocks * kBlockRows; row += kBlockRows) {
        uint16x8_t totals[Queries][4] = {};
        for (size_t begin = 0; begin < sign_bytes; begin += kSpanBytes) {
            uint8x16_t spans[Queries][2] = {};
            add_span(
                    signs + row * sign_bytes, begin, sign_bytes, tables, ahead[row / kBlockRows],
                    spans);
            for (size_t q = 0; q < Queries; q++) {
                for (size_t half = 0; half < 2; half++) {
                    uint16x8_t* pair = totals[q] + 2 * half;
                    pair[0] = vaddw_u8(pair[0], vget_low_u8(spans[q][half]));
                    pair[1] = vaddw_high_u8(pair[1], spans[q][half]);
                }
            }
        }
        for (size_t q = 0; q < Queries; q++) {
            for (size_t r = 0; r < 4; r++) {
                vst1q_u16(sums[q] + row + 8 * r, totals[q][r]);
            }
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

// Writes `first + i` for each of up to 16 rows, from `begin` and below `end`, whose lane of
// `test(i)` is set.
template <class Test>
size_t pick(size_t begin, size_t end, uint32_t first, uint32_t* picked, Test test) {
    constexpr uint32x4_t kBits = {1, 2, 4, 8};
    uint32x4_t bits = {};
    for (uint32_t j = 0; j < 16; j += 4) {
        bits |= test(begin + j) & kBits << j;
    }
    uint32_t mask = vaddvq_u32(bits) & ((1u << std::min<size_t>(end - begin, 16)) - 1);
    size_t count = 0;
    for (; mask != 0; mask &= mask - 1) {
        picked[count++] = first + uint32_t(begin) + uint32_t(__builtin_ctz(mask));
    }
    return count;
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
    auto within = [=, t = terms](size_t i) {
        const float32x4_t norm = vreinterpretq_f32_u8(vld1q_u8(norms + i * sizeof(float)));
        float32x4_t factor = vcvtq_f32_u32(vmovl_u16(vld1_u16(sums + i))) * t.per_sum + t.constant;
        factor += t.inner_product
                          ? vcvt_f32_f16(vreinterpret_f16_u8(vld1_u8(alongs + 2 * i))) * t.per_along
                          : norm;
        const float32x4_t bound = t.base + norm * factor;
        vst1q_f32(out + i, bound);
        return vcleq_f32(bound, vdupq_n_f32(limit));
    };
    if (picked == nullptr) {
        for (size_t i = 0; i < rows; i += 4) {
            within(i);
        }
        return 0;
    }
    uint32_t hopeful = 0; // a bit for each 16 rows
    for (size_t i = 0; i < rows; i += 16) {
        const uint16_t most = vmaxvq_u16(vmaxq_u16(vld1q_u16(sums + i), vld1q_u16(sums + i + 8)));
        hopeful |= uint32_t(most >= terms.least_sum) << i / 16;
    }
    size_t count = 0;
    for (; hopeful != 0; hopeful &= hopeful - 1) {
        count += pick(16 * size_t(__builtin_ctz(hopeful)), rows, first, picked + count, within);
    }
    return count;
}

// Turns the sums of the block that starts at `row` into bounds. `all` has added up pairs of bytes
// as words, and `odd` the upper byte of each pair.
void pick_postings(
        const uint16x8_t* all,
        const uint16x8_t* odd,
        const uint8_t* words,
        size_t row,
        size_t rows,
        PostingScan& q) {
    float kept[kBlockRows];
    float* bounds = q.picked ? kept : q.bounds + row;
    for (size_t half = 0; half < 2; half++) {
        const uint32x4_t evens = vreinterpretq_u32_u16(all[half] - (odd[half] << 8));
        const uint32x4_t odds = vreinterpretq_u32_u16(odd[half]);
        const uint32x4_t sums[4] = {evens & 65535, odds & 65535, evens >> 16, odds >> 16};
        for (size_t j = 0, i = 4 * half; j < 4; j++, i += 8) {
            const uint32x4_t word = vreinterpretq_u32_u8(vld1q_u8(words + 4 * i));
            const float32x4_t scale = vreinterpretq_f32_u32(word << (32 - kScaleBits) >> 1);
            vst1q_f32(
                    bounds + i, (q.base + vreinterpretq_f32_u32(word) * q.per_offset) +
                                        scale * (vcvtq_f32_u32(sums[j]) * q.per_sum + q.constant));
        }
    }
    auto within = [&](size_t i) { return vcleq_f32(vld1q_f32(kept + i), vdupq_n_f32(q.limit)); };
    for (size_t i = 0; q.picked && i < kBlockRows && row + i < rows; i += 16) {
        const size_t end = q.count + pick(i, rows - row, uint32_t(row), q.picked + q.count, within);
        for (; q.count < end; q.count++) {
            q.bounds[q.count] = kept[q.picked[q.count] - row];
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
    const size_t words = kBlockRows * sign_bytes;
    const uint8_t* tables[Queries];
    for (size_t q = 0; q < Queries; q++) {
        tables[q] = queries[q].tables;
        queries[q].count = 0;
    }
    for (size_t row = 0; row < rows; row += kBlockRows, ahead++) {
        uint16x8_t all[Queries][2] = {}, odd[Queries][2] = {};
        for (size_t begin = 0; begin < sign_bytes; begin += kSpanBytes) {
            uint8x16_t spans[Queries][2] = {};
            add_span(blocks, begin, sign_bytes, tables, *ahead, spans);
            for (size_t i = 0; i < 2 * Queries; i++) {
                const uint16x8_t pairs = vreinterpretq_u16_u8(spans[i / 2][i % 2]);
                all[i / 2][i % 2] += pairs;
                odd[i / 2][i % 2] = vsraq_n_u16(odd[i / 2][i % 2], pairs, 8);
            }
        }
        prefetch(*ahead + words);
        prefetch(*ahead + words + 64);
        for (size_t q = 0; q < Queries; q++) {
            pick_postings(all[q], odd[q], blocks + words, row, rows, queries[q]);
        }
        blocks += posting_block_bytes(sign_bytes);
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
    auto within = [=](size_t i) {
        const float32x4_t v = vld1q_f32(values + i);
        return vcgtq_f32(v, vdupq_n_f32(above)) & vcleq_f32(v, vdupq_n_f32(limit));
    };
    size_t count = 0;
    for (size_t i = 0; i < n; i += 16) {
        count += pick(i, n, 0, picked + count, within);
    }
    return count;
}

// 16 magnitudes as bytes. Each comes from the byte where it starts, and the next if it can
// straddle.
template <int Bits>
uint8x16_t unpack_magnitudes(const uint8_t* magnitudes) {
    if constexpr (Bits == 0) {
        return uint8x16_t{};
    } else {
        const uint8x16_t bytes = vld1q_u8(magnitudes), starts = kLanes * uint8_t(Bits);
        const int8x16_t shifts = vreinterpretq_s8_u8(starts & 7);
        uint8x16_t index = vshlq_u8(vqtbl1q_u8(bytes, starts >> 3), -shifts);
        if constexpr (8 % Bits != 0) {
            index |= vshlq_u8(vqtbl1q_u8(bytes, (starts >> 3) + 1), 8 - shifts);
        }
        return index & uint8_t((1 << Bits) - 1);
    }
}

// Looks bytes up in 2^Bits entries. An index past a table's end gives zero.
template <int Bits>
uint8x16_t look_up(const uint8x16_t* t, uint8x16_t index) {
    if constexpr (Bits <= 4) {
        return vqtbl1q_u8(t[0], index);
    } else if constexpr (Bits == 5) {
        return vqtbl2q_u8(uint8x16x2_t{{t[0], t[1]}}, index);
    } else if constexpr (Bits == 6) {
        return vqtbl4q_u8(uint8x16x4_t{{t[0], t[1], t[2], t[3]}}, index);
    } else {
        return look_up<6>(t, index) | look_up<6>(t + 4, index - 64);
    }
}

// <query, words>, where `next()` gives 16 words at a time.
template <class Next>
int64_t word_dot(const int16_t* query, size_t padded_d, Next next) {
    constexpr size_t kSafeSpan = 512; // 32 products a lane cannot overflow it
    int64x2_t total = {};
    for (size_t i = 0; i < padded_d;) {
        int32x4_t sums[4] = {};
        for (const size_t end = std::min(i + kSafeSpan, padded_d); i < end; i += 16) {
            const int16x8x2_t words = next();
            for (size_t half = 0; half < 2; half++) {
                const int16x8_t q = vld1q_s16(query + i + 8 * half);
                int32x4_t* pair = sums + 2 * half;
                pair[0] = vmlal_s16(pair[0], vget_low_s16(words.val[half]), vget_low_s16(q));
                pair[1] = vmlal_high_s16(pair[1], words.val[half], q);
            }
        }
        for (const int32x4_t sum : sums) {
            total = vpadalq_s32(total, sum);
        }
    }
    return vaddvq_s64(total);
}

// 2^Bits levels, as tables of their low and of their high bytes.
template <int Bits>
struct LevelTables {
    static constexpr int kTables = Bits <= 4 ? 1 : 1 << (Bits - 4);
    uint8x16_t low[kTables], high[kTables];

    explicit LevelTables(const int16_t* levels) {
        for (int t = 0; t < kTables; t++) {
            const uint8x16x2_t bytes = vld2q_u8(reinterpret_cast<const uint8_t*>(levels + 16 * t));
            low[t] = bytes.val[0];
            high[t] = bytes.val[1];
        }
    }

    int16x8x2_t signed_levels(uint8x16_t index, uint16x8_t positive, uint16x8_t next) const {
        const uint8x16x2_t words = vzipq_u8(look_up<Bits>(low, index), look_up<Bits>(high, index));
        const int16x8_t first = vreinterpretq_s16_u8(words.val[0]);
        const int16x8_t second = vreinterpretq_s16_u8(words.val[1]);
        return {{vbslq_s16(positive, first, -first), vbslq_s16(next, second, -second)}};
    }
};

template <int Bits>
void level_dots_of(
        const RowBits* rows,
        size_t n,
        const int16_t* query,
        size_t padded_d,
        const int16_t* levels,
        int64_t* out) {
    const LevelTables<Bits> tables(levels);
    for (size_t row = 0; row < n; row++) {
        RowBits bits = rows[row];
        auto positive = [&] {
            constexpr uint16x8_t kBits = {1, 2, 4, 8, 16, 32, 64, 128};
            const uint8x16_t signs = vld1q_dup_u8(bits.signs);
            bits.signs += bits.sign_step;
            return vtstq_u16(vreinterpretq_u16_u8(signs), kBits);
        };
        out[row] = word_dot(query, padded_d, [&] {
            const uint8x16_t index = unpack_magnitudes<Bits>(bits.magnitudes);
            bits.magnitudes += 2 * Bits;
            const uint16x8_t first = positive();
            return tables.signed_levels(index, first, positive());
        });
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
    const LevelTables<7> tables(levels.values);
    for (size_t row = 0; row < n; row++) {
        out[row] = word_dot(query, padded_d, [&, next = rows[row]]() mutable {
            const uint8x16_t bytes = vld1q_u8(next);
            next += 16;
            const uint8x16_t positive = vcltq_u8(bytes, vdupq_n_u8(128));
            return tables.signed_levels(
                    bytes & 127, vreinterpretq_u16_u8(vzip1q_u8(positive, positive)),
                    vreinterpretq_u16_u8(vzip2q_u8(positive, positive)));
        });
    }
}

void byte_dots(
        const int8_t* const* rows, size_t n, const int16_t* query, size_t padded_d, int64_t* out) {
    for (size_t row = 0; row < n; row++) {
        out[row] = word_dot(query, padded_d, [next = rows[row]]() mutable {
            const int8x16_t bytes = vld1q_s8(next);
            next += 16;
            return int16x8x2_t{{vmovl_s8(vget_low_s8(bytes)), vmovl_high_s8(bytes)}};
        });
    }
}

void route_one(const Tile tile, const TileQuery query) {
    constexpr size_t kRegisters = kTileCentroids / 8;
    // Unsigned, so that the sums may wrap.
    uint16x8_t sums[kRegisters];
    for (size_t r = 0; r < kRegisters; r++) {
        sums[r] = vreinterpretq_u16_s16(vld1q_s16(tile.start + 8 * r));
    }
    const int8_t* bytes = tile.bytes;
    for (size_t p = 0; p < tile.pairs; p++, bytes += 2 * kTileCentroids) {
        const int8x16_t pair = vreinterpretq_s8_u32(vdupq_n_u32(query.pairs[p]));
        for (size_t r = 0; r < kRegisters; r++) {
            const int8x16_t row = vld1q_s8(bytes + 16 * r);
            sums[r] += vreinterpretq_u16_s16(vpaddq_s16(
                    vmull_s8(vget_low_s8(row), vget_low_s8(pair)), vmull_high_s8(row, pair)));
        }
    }
    for (size_t r = 0; r < kRegisters; r++) {
        const int16x8_t words = vreinterpretq_s16_u16(sums[r]);
        const int32x4_t halves[2] = {vmovl_s16(vget_low_s16(words)), vmovl_high_s16(words)};
        for (size_t half = 0, c = 8 * r; half < 2; half++, c += 4) {
            const float32x4_t product = vcvtq_f32_s32(halves[half]) * vld1q_f32(tile.weights + c);
            vst1q_f32(query.out + c, vld1q_f32(tile.bias + c) + product * query.scale);
        }
    }
}

void route(const Tile& tile, const TileQuery* queries, size_t n) {
    for (size_t q = 0; q < n; q++) {
        route_one(tile, queries[q]);
    }
}

} // namespace
} // namespace neon

const Kernel kNeonKernel = {
        "neon",
        Butterflies<4>::hadamard,
        neon::dot,
        neon::distance,
        neon::subtract,
        Elementwise::widen,
        Elementwise::combine,
        neon::quantize,
        neon::tables,
        neon::agreement,
        neon::bounds,
        neon::scan_postings,
        neon::select,
        OrderStatistics<4>::minima,
        OrderStatistics<4>::cutoff,
        neon::level_dots,
        neon::row_dots,
        neon::byte_dots,
        neon::route,
};

} // namespace faiss_tq
