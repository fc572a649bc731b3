// The reference kernel. A block of signs holds one byte of each of 32 codes, then the next byte:
//
//   byte 0:  | code 0 | code 1 | ... | code 31 |    bit j is the sign of coordinate j
//   byte 1:  | code 0 | code 1 | ... | code 31 |    bit j is the sign of coordinate 8 + j
//
// The low nibble of byte b indexes table 2b, and the high nibble table 2b + 1.
#include <algorithm>
#include <cmath>
#include <cstring>

#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/elementwise.h>
#include <faiss_tq/kernels/half.h>
#include <faiss_tq/kernels/order_statistics.h>

namespace faiss_tq {

namespace scalar {
namespace {

// Term i goes to lane i % 32, then the lanes fold in halves: an order that any SIMD width can keep.
template <class Term>
float lane_sum(size_t padded_d, Term term) {
    float lanes[32] = {};
    for (size_t i = 0; i < padded_d; i += 32) {
        for (size_t lane = 0; lane < 32; lane++) {
            lanes[lane] += term(i + lane);
        }
    }
    for (size_t half = 16; half > 0; half /= 2) {
        for (size_t lane = 0; lane < half; lane++) {
            lanes[lane] += lanes[lane + half];
        }
    }
    return lanes[0];
}

template <class T>
T element(const uint8_t* array, size_t i) {
    T value;
    std::memcpy(&value, array + i * sizeof(T), sizeof(T));
    return value;
}

void hadamard(float* x, size_t n, float scale) {
    std::transform(x, x + n, x, [&](float value) { return value * scale; });
    for (size_t span = 1; span < n; span *= 2) {
        for (float* group = x; group < x + n; group += 2 * span) {
            for (float* p = group; p < group + span; p++) {
                const float a = p[0], b = p[span];
                p[0] = a + b;
                p[span] = a - b;
            }
        }
    }
}

float dot(const float* x, const float* y, size_t padded_d) {
    return lane_sum(padded_d, [&](size_t i) { return x[i] * y[i]; });
}

float distance(const float* x, const float* y, size_t padded_d) {
    return lane_sum(padded_d, [&](size_t i) { return (x[i] - y[i]) * (x[i] - y[i]); });
}

Extent subtract(const float* x, float weight, const float* y, size_t padded_d, float* out) {
    float peak = 0;
    for (size_t i = 0; i < padded_d; i++) {
        out[i] = x[i] - weight * y[i];
        peak = std::max(peak, std::abs(out[i]));
    }
    return {dot(out, out, padded_d), peak};
}

uint32_t quantize(const float* x, float scale, size_t padded_d, int16_t* out) {
    uint32_t largest = 0, span = 0;
    for (size_t i = 0; i < padded_d; i++) {
        out[i] = int16_t(std::lrint(x[i] * scale));
        span = (i % kSumSpan == 0 ? 0 : span) + uint32_t(std::abs(out[i]));
        largest = std::max(largest, span);
    }
    return largest;
}

uint32_t tables(const int16_t* query, int16_t shrink, size_t padded_d, uint8_t* out) {
    uint32_t total = 0;
    std::fill_n(out, padded_d / 8 * kTableBytes, uint8_t(0));
    for (size_t i = 0; i < padded_d; i++) {
        const int weight = (std::abs(query[i]) * shrink + (1 << 14)) >> 15;
        total += uint32_t(weight);
        for (unsigned entry = 0; entry < 16; entry++) {
            if (bool(entry >> i % 4 & 1) == (query[i] > 0)) {
                out[i / 4 * 16 + entry] += uint8_t(weight);
            }
        }
    }
    return total;
}

unsigned column_sum(const uint8_t* column, size_t sign_bytes, const uint8_t* tables) {
    unsigned sum = 0;
    for (size_t b = 0; b < sign_bytes; b++, column += kBlockRows, tables += kTableBytes) {
        sum += tables[*column & 15] + tables[16 + (*column >> 4)];
    }
    return sum;
}

void agreement(
        const uint8_t* signs,
        size_t blocks,
        size_t sign_bytes,
        const uint8_t* const* tables,
        size_t queries,
        uint16_t (*sums)[kPageRows],
        const uint8_t* const* /*ahead*/) {
    for (size_t q = 0; q < queries; q++) {
        for (size_t row = 0; row < blocks * kBlockRows; row++) {
            const uint8_t* block = signs + row / kBlockRows * kBlockRows * sign_bytes;
            sums[q][row] = uint16_t(column_sum(block + row % kBlockRows, sign_bytes, tables[q]));
        }
    }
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
    size_t count = 0;
    for (size_t row = 0; row < rows; row++) {
        const float norm = element<float>(norms, row);
        float factor = float(sums[row]) * terms.per_sum + terms.constant;
        factor += terms.inner_product ? from_half(element<uint16_t>(alongs, row)) * terms.per_along
                                      : norm;
        out[row] = terms.base + norm * factor;
        if (picked != nullptr && out[row] <= limit) {
            picked[count++] = first + uint32_t(row);
        }
    }
    return count;
}

void scan_postings(
        const uint8_t* blocks,
        size_t rows,
        size_t sign_bytes,
        PostingScan* queries,
        size_t n,
        const uint8_t* const* /*ahead*/) {
    for (PostingScan* q = queries; q < queries + n; q++) {
        q->count = 0;
        for (size_t row = 0; row < rows; row++) {
            const uint8_t* block = blocks + row / kBlockRows * posting_block_bytes(sign_bytes);
            const uint8_t* words = block + kBlockRows * sign_bytes;
            const uint32_t low =
                    element<uint32_t>(words, row % kBlockRows) << (32 - kScaleBits) >> 1;
            const float scale = element<float>(reinterpret_cast<const uint8_t*>(&low), 0);
            const auto sum = float(column_sum(block + posting_column(row), sign_bytes, q->tables));
            const float bound =
                    (q->base + element<float>(words, row % kBlockRows) * q->per_offset) +
                    scale * (sum * q->per_sum + q->constant);
            if (q->picked == nullptr) {
                q->bounds[row] = bound;
            } else if (bound <= q->limit) {
                q->bounds[q->count] = bound;
                q->picked[q->count++] = uint32_t(row);
            }
        }
    }
}

size_t select(const float* values, size_t n, float above, float limit, uint32_t* picked) {
    size_t count = 0;
    for (size_t i = 0; i < n; i++) {
        if (above < values[i] && values[i] <= limit) {
            picked[count++] = uint32_t(i);
        }
    }
    return count;
}

void level_dots(
        const RowBits* rows,
        size_t n,
        const int16_t* query,
        size_t padded_d,
        const int16_t* levels,
        int magnitude_bits,
        int64_t* out) {
    for (size_t row = 0; row < n; row++) {
        int64_t sum = 0;
        for (size_t i = 0; i < padded_d; i++) {
            const size_t bit = i * size_t(magnitude_bits);
            const unsigned window = element<uint16_t>(rows[row].magnitudes + bit / 8, 0);
            const int level = levels[window >> bit % 8 & ((1u << magnitude_bits) - 1)];
            const int sign = 2 * (rows[row].signs[i / 8 * rows[row].sign_step] >> i % 8 & 1) - 1;
            sum += sign * level * query[i];
        }
        out[row] = sum;
    }
}

void row_dots(
        const uint8_t* const* rows,
        size_t n,
        const int16_t* query,
        size_t padded_d,
        const RowLevels& levels,
        int64_t* out) {
    for (size_t row = 0; row < n; row++) {
        out[row] = 0;
        for (size_t i = 0; i < padded_d; i++) {
            out[row] +=
                    (rows[row][i] < 128 ? 1 : -1) * levels.values[rows[row][i] % 128] * query[i];
        }
    }
}

void byte_dots(
        const int8_t* const* rows, size_t n, const int16_t* query, size_t padded_d, int64_t* out) {
    for (size_t row = 0; row < n; row++) {
        out[row] = 0;
        for (size_t i = 0; i < padded_d; i++) {
            out[row] += rows[row][i] * query[i];
        }
    }
}

void route_one(const Tile tile, const TileQuery query) {
    int16_t sums[kTileCentroids];
    std::copy_n(tile.start, kTileCentroids, sums);
    const int8_t* bytes = tile.bytes;
    for (size_t p = 0; p < tile.pairs; p++, bytes += 2 * kTileCentroids) {
        const int even = query.pairs[p] & 255, odd = query.pairs[p] >> 8 & 255;
        for (size_t c = 0; c < kTileCentroids; c++) {
            sums[c] = int16_t(sums[c] + bytes[2 * c] * even + bytes[2 * c + 1] * odd);
        }
    }
    for (size_t c = 0; c < kTileCentroids; c++) {
        query.out[c] = tile.bias[c] + float(sums[c]) * tile.weights[c] * query.scale;
    }
}

void route(const Tile& tile, const TileQuery* queries, size_t n) {
    for (size_t q = 0; q < n; q++) {
        route_one(tile, queries[q]);
    }
}

} // namespace
} // namespace scalar

const Kernel kScalarKernel = {
        "scalar",
        scalar::hadamard,
        scalar::dot,
        scalar::distance,
        scalar::subtract,
        Elementwise::widen,
        Elementwise::combine,
        scalar::quantize,
        scalar::tables,
        scalar::agreement,
        scalar::bounds,
        scalar::scan_postings,
        scalar::select,
        OrderStatistics<4>::minima,
        OrderStatistics<4>::cutoff,
        scalar::level_dots,
        scalar::row_dots,
        scalar::byte_dots,
        scalar::route,
};

} // namespace faiss_tq
