#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include <faiss_tq/kernels/Kernel.h>

namespace faiss_tq {

/** A pseudo-random rotation of any dimension, in O(d log d).
 *
 * With P the largest power of two up to d, and h = d / 2 rounded down, each round does:
 *   1. y[i] = x[source of i], negated if the step's first flip is set;
 *   2. (y[i], y[i + h]) = (0.8 y[i] + 0.6 y[i + h], 0.8 y[i + h] - 0.6 y[i]) for i < h;
 *   3. the orthonormal Hadamard transform of the first P coordinates;
 *   4. if P < d: the second flips, then the Hadamard transform of the last P coordinates.
 * Step 2 keeps spiky inputs off the lattice that signs and Hadamard transforms alone would leave
 * them on.
 */
class Rotation {
 public:
    /// A step is a source coordinate in its low 14 bits, then the first and the second flip.
    using Steps = std::vector<uint16_t>;

    /// d steps for each round.
    static Steps draw(size_t d, uint64_t seed);

    /// Throws unless `steps` holds whole rounds, each a permutation.
    Rotation(size_t d, Steps steps);

    /// Files store the steps, so they do not depend on the generator.
    const Steps& steps() const {
        return steps_;
    }

    /// `in` and `out` hold d floats, and may be the same.
    void apply(const float* in, float* out) const;
    void invert(const float* in, float* out) const;

 private:
    void flip(const float* signs, float* x) const;
    void hadamard(float* x) const;

    const Kernel& kernel_;
    size_t d_;
    size_t block_ = 1; ///< P
    float scale_ = 1;  ///< makes the transform of a block orthonormal
    Steps steps_;
    std::vector<uint16_t> sources_;
    std::vector<float> first_signs_, second_signs_;
};

} // namespace faiss_tq
