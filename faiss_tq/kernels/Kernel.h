// The inner loops that an instruction set supplies. scalar.cpp defines what each one computes, and
// every other kernel gives the same bits: integer sums are exact, and float sums have a fixed
// order.
//
// No pointer need be aligned. A length called `padded_d` is a multiple of 32.
#pragma once

#include <cstddef>
#include <cstdint>

namespace faiss_tq {

constexpr size_t kBlockRows = 32;  ///< codes whose signs are stored side by side
constexpr size_t kPageRows = 256;  ///< the most codes that one call scans
constexpr size_t kQueryGroup = 4;  ///< the most queries that share one load of the signs
constexpr size_t kTableBytes = 32; ///< two tables of 16 entries, for each byte of signs
constexpr size_t kSumSpan = 64;    ///< coordinates whose table entries add up to under 256
constexpr size_t kSpanBytes = kSumSpan / 8;
constexpr size_t kTileCentroids = 128; ///< centroids whose bytes are stored side by side
constexpr size_t kReadSlack = 128;     ///< bytes that a kernel may read, and ignore, past a page
constexpr float kQueryUnits = 2047.0f; ///< the largest integer query coordinate

/// The squared norm and the largest magnitude of a vector.
struct Extent {
    float norm2;
    float peak;
};

/// For L2:            bound = base + norm * ((sum * per_sum + constant) + norm)
/// For inner product: bound = base + norm * ((sum * per_sum + constant) + along * per_along)
struct BoundTerms {
    bool inner_product;
    float base, per_sum, constant, per_along;
    /// A hint: no row with a smaller sum is within the limit, and its bound need not be written.
    uint16_t least_sum = 0;
};

/// A block of postings holds 32 rows of signs, and then a 32-bit word for each posting.
constexpr size_t posting_block_bytes(size_t sign_bytes) {
    return kBlockRows * (sign_bytes + sizeof(uint32_t));
}

/// Where in its block a posting has its signs: the order that leaves the sums in the order of the
/// words.
constexpr size_t posting_column(size_t row) {
    return row % 8 * 4 + row % kBlockRows / 8;
}

/// A posting's word is a float, its `offset`. Its lowest bits are also the exponent and the first
/// digits of a second float, its `scale`, which is not negative.
constexpr int kScaleBits = 14;

/// One query's part in the scan of some postings:
///   bound = (base + offset * per_offset) + scale * (sum * per_sum + constant)
struct PostingScan {
    const uint8_t* tables;
    float base, per_offset, per_sum, constant, limit;
    /// The bounds that are at most `limit`, and their rows. With no `picked`, all bounds. Both need
    /// room up to the end of the last block.
    float* bounds;
    uint32_t* picked;
    size_t count; ///< of those picked; the kernel sets it
};

/// 128 levels, which in each run of 8 are a sum of three terms, so that few lookups give them:
///   values[8 r + j] = starts[r] + slopes[r] * 2 j + bends[r] * shape[j]
struct RowLevels {
    int16_t values[128];
    uint8_t low_starts[16], high_starts[16], slopes[16], bends[16];
    int8_t shape[16];
};

/// The bits of one code.
struct RowBits {
    const uint8_t* signs;
    size_t sign_step; ///< from one byte of signs to the next: kBlockRows in a page
    const uint8_t* magnitudes;
};

/// kTileCentroids centroids, rounded. Byte [p][c][j] is coordinate 2p + j of centroid c.
struct Tile {
    const int8_t* bytes;
    size_t pairs; ///< of coordinates
    const int16_t* start;
    const float *weights, *bias;
};

/// A rounded query, and where its scores for a tile go.
struct TileQuery {
    const uint32_t* pairs; ///< element p holds the bytes of pair p twice; each is at most 127
    float scale;
    float* out;
};

struct Kernel {
    const char* name;

    /// Multiplies x by `scale`, then takes sums and differences at spans of 1, 2, 4 and so on. n is
    /// a power of two, and at least 2.
    void (*hadamard)(float* x, size_t n, float scale);

    /// <x, y> and |x - y|^2.
    float (*dot)(const float* x, const float* y, size_t padded_d);
    float (*distance)(const float* x, const float* y, size_t padded_d);

    /// out = x - weight * y
    Extent (*subtract)(const float* x, float weight, const float* y, size_t padded_d, float* out);

    /// out = step * bytes
    void (*widen)(const int8_t* bytes, float step, size_t padded_d, float* out);
    /// x = keep * x + weight * y
    void (*combine)(float keep, float* x, float weight, const float* y, size_t padded_d);

    /// out = round(x * scale), each at most kQueryUnits in magnitude.
    /// Returns the largest sum of |out| over an aligned span of kSumSpan coordinates.
    uint32_t (*quantize)(const float* x, float scale, size_t padded_d, int16_t* out);

    /// Gives coordinate i the weight (|query[i]| * shrink + 2^14) >> 15, and writes a table for
    /// each 4 coordinates: entry e adds up the weights of those whose sign is the one that e
    /// spells. The weights of each span must add up to under 256. Returns the sum of all weights.
    uint32_t (*tables)(const int16_t* query, int16_t shrink, size_t padded_d, uint8_t* out);

    /// The first pass: sums[q][row] adds up the entries of tables[q] that the row's signs pick, for
    /// 1 to kQueryGroup queries and all rows of 1 to 8 blocks. As it reads block i, it prefetches a
    /// block from ahead[i], which may point anywhere.
    void (*agreement)(
            const uint8_t* signs,
            size_t blocks,
            size_t sign_bytes,
            const uint8_t* const* tables,
            size_t queries,
            uint16_t (*sums)[kPageRows],
            const uint8_t* const* ahead);

    /// Writes the bounds of `rows` codes, and `first + row` of each one that is at most `limit` to
    /// `picked`, in order, unless that is null. Returns how many. `norms` are floats and `alongs`
    /// are finite binary16. It may read and write up to the end of the last block.
    size_t (*bounds)(
            const uint16_t* sums,
            const uint8_t* norms,
            const uint8_t* alongs,
            size_t rows,
            const BoundTerms& terms,
            float limit,
            float* out,
            uint32_t first,
            uint32_t* picked);

    /// The first pass over `rows` postings, at most kPageRows, for 1 to kQueryGroup queries. It
    /// prefetches as `agreement` does.
    void (*scan_postings)(
            const uint8_t* blocks,
            size_t rows,
            size_t sign_bytes,
            PostingScan* queries,
            size_t n,
            const uint8_t* const* ahead);

    /// Writes each i < n with above < values[i] <= limit, in order. Returns how many. It may read
    /// `values` and write `picked` up to the next multiple of 32.
    size_t (*select)(const float* values, size_t n, float above, float limit, uint32_t* picked);

    /// out[g] is the least of the values whose number is g modulo `groups`, a multiple of 32.
    void (*minima)(const float* values, size_t n, size_t groups, float* out);

    /// A finite value that at least k of n values do not exceed, and but for ties at most a quarter
    /// more. It does not depend on their order. If k > n it is the largest float. It may read as
    /// far as `select`.
    float (*cutoff)(const float* values, size_t n, size_t k);

    /// The second pass: out[i] = <query, signed levels of rows[i]>. `levels` has 128 entries, each
    /// from 0 to 20,000, and `query` is zero wherever a row has no coordinate.
    void (*level_dots)(
            const RowBits* rows,
            size_t n,
            const int16_t* query,
            size_t padded_d,
            const int16_t* levels,
            int magnitude_bits,
            int64_t* out);

    /// The same for rows of bytes: a level's number, plus 128 if it is negated.
    void (*row_dots)(
            const uint8_t* const* rows,
            size_t n,
            const int16_t* query,
            size_t padded_d,
            const RowLevels& levels,
            int64_t* out);

    /// out[i] = <query, rows[i]>. No byte is -128.
    void (*byte_dots)(
            const int8_t* const* rows,
            size_t n,
            const int16_t* query,
            size_t padded_d,
            int64_t* out);

    /// Scores a tile for each of n queries. The sum wraps in 16 bits:
    ///   out[c] = bias[c] + (int16(start[c] + sum of bytes * query) * weights[c]) * scale
    void (*route)(const Tile& tile, const TileQuery* queries, size_t n);
};

extern const Kernel kScalarKernel;
#if defined(__x86_64__)
extern const Kernel kAvx2Kernel;
extern const Kernel kAvx512Kernel;
#elif defined(__aarch64__)
extern const Kernel kNeonKernel;
#endif

} // namespace faiss_tq
