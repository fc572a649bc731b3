#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <utility>
#include <vector>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/codec/Rotation.h>

namespace faiss_tq {

/// How the encoder stretches a residual before it quantizes it.
enum class Scaling {
    paper, ///< not at all
    best,  ///< by the factor whose code points closest to the residual
};

/** TurboQuant: a rotation, then a Lloyd-Max level for each coordinate. Nothing here depends on
 * data.
 *
 * A "rotated" vector has `layout.padded_d` floats. A code describes a rotated vector relative to a
 * rotated anchor, which is its list's centroid or the origin. Immutable, so threads may share it.
 */
class Codec {
 public:
    /// The kernels see levels as integers, in units of 1/4096 of a deviation.
    static constexpr float kLevelUnits = 4096;
    /// Squared distances between vectors up to this long still fit in a float.
    static constexpr float kMaxNorm = 1e18f;
    /// A query is close to a code within this many times the code's own squared error.
    static constexpr float kClose = 3;

    /// Throws std::invalid_argument for a dimension or a width out of range.
    static void check(int64_t d, int nbits, bool sign_refine);

    /// The rotation is drawn from `seed`, unless `steps` gives it.
    Codec(int64_t d,
          int nbits,
          bool sign_refine,
          bool inner_product,
          uint64_t seed,
          Rotation::Steps steps = {});

    const int nbits;
    const bool sign_refine;
    const bool inner_product; ///< the metric that the codes serve; otherwise L2
    const uint64_t seed;
    const CodeLayout layout;
    const Rotation rotation;

    /// "TQ4s", for example.
    std::string spelling() const;

    /// Throws std::invalid_argument, naming the difference, unless both give the same codes.
    void check_same(const Codec& other) const;

    /// Whether the d floats at `x` are finite, and short enough to encode or to search for.
    bool accepts(const float* x) const;

    /// Whether `encode` can have written them.
    static bool accepts(const CodeScalars& scalars);

    /// Throws std::invalid_argument for the first of n rows that is not accepted.
    void check_vectors(size_t n, const float* x) const;

    /// Throws std::invalid_argument for the first of n codes that `encode` cannot have written.
    void check_codes(size_t n, const uint8_t* codes, size_t stride) const;

    void rotate(const float* x, float* rotated) const;

    void encode(const float* rotated, const float* anchor, Scaling scaling, uint8_t* code) const;

    /// The estimate of the encoded vector with the least squared error, still rotated.
    void decode(const uint8_t* code, const float* anchor, float* rotated) const;

    /// The two steps of `decode`. The second turns the first's output into the vector.
    void signed_levels(const uint8_t* code, float* out) const;
    void from_levels(const CodeScalars& scalars, const float* anchor, float* rotated) const;

    /** <u, r> for a code's residual r, as the scan estimates it, but in floats and without the
     * rounding of the code's scalars. That matters only where u nearly points along r.
     *
     * Vectors that are closer than a code's error share most of that error, and rank best as their
     * decoded vectors do. `closeness`, from 0 to 1, goes over to that.
     */
    float fine_product(const uint8_t* code, const float* u, float closeness) const;

    /// `decode`, rotated back to d floats.
    void reconstruct(const uint8_t* code, const float* anchor, float* x) const;

    /// How much of the anchor is taken from a vector: all, or for inner product the projection.
    float anchor_weight(const float* rotated, const float* anchor) const;

    /// The squared norm of the residual that `encode` would quantize.
    float residual_size(const float* rotated, const float* anchor) const;

    /// The usual squared sine of the angle between a residual and its levels.
    float distortion() const {
        return distortion_;
    }

    /// A cost falls by so many times the inner product.
    float cost_per_product() const {
        return inner_product ? 1 : 2;
    }

    /// What the cost of a unit residual rises by for each unit of <query, integer levels>.
    float cost_per_level_unit() const {
        return cost_per_level_unit_;
    }

    /// Under this squared secant between a query and a residual, `fine_product` is the better one.
    float fine_secant2() const {
        return fine_secant2_;
    }

    /// 128 integer levels by magnitude; those past the last magnitude are zero.
    const int16_t* integer_levels() const {
        return integer_levels_.data();
    }

    /// A rotated vector of zeros.
    const float* origin() const {
        return origin_.data();
    }

 private:
    std::pair<CodeScalars, float> take_anchor(
            const float* rotated, float weight, const float* anchor, float* residual) const;
    size_t cell_of(float magnitude) const;
    int quantize(float magnitude) const;
    int best_scale(const float* magnitudes) const;

    float distortion_, cost_per_level_unit_, fine_secant2_;
    std::vector<int16_t> integer_levels_;
    std::vector<float> levels_, upper_edges_, origin_;

    // A uniform grid over magnitudes, finer than the narrowest bin, replaces a search of the edges.
    float cells_per_unit_, last_cell_;
    std::vector<uint8_t> cell_bins_; ///< the bin of each cell's lower end
    std::vector<float> cell_levels_; ///< for each cell and each of 8 scales, level / scale
};

} // namespace faiss_tq
