// The inner loops that an instruction set supplies. scalar.cpp defines what each one computes, and
// every other kernel gives the same bits: integer sums are exact, and float sums have a fixed
// order.
//
// No pointer need be aligned. A length called `padded_d` is a multiple of 32.
#pragma once

#include <cstddef>
#include <cstdint>

namespace faiss_tq {

constexpr size_t kBlockRows = 32;      ///< codes whose signs are stored side by side
constexpr size_t kPageRows = 256;      ///< the most codes that one call scans
constexpr size_t kQueryGroup = 4;      ///< the most queries that share one load of the signs
constexpr size_t kTableBytes = 32;     ///< two tables of 16 entries, for each byte of signs
constexpr size_t kSumSpan = 64;        ///< coordinates whose table entries add up to under 256
constexpr size_t kTileCentres = 128;   ///< centroids whose bytes are stored side by side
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

/// The bits of one code.
struct RowBits {
    const uint8_t* signs;
    size_t sign_step; ///< from one byte of signs to the next: kBlockRows in a page
    const uint8_t* magnitudes;
};

/// kTileCentres centroids, rounded. Byte [p][c][j] is coordinate 2p + j of centroid c.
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

    /// Writes each i < n with above < values[i] <= limit, in order. Returns how many. It may read
    /// `values` and write `picked` up to the next multiple of 32.
    size_t (*select)(const float* values, size_t n, float above, float limit, uint32_t* picked);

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
