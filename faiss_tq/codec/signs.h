// The signs of a residual, and how well they stand for it.
#pragma once

namespace faiss_tq {

/// E|x| for x ~ N(0, 1).
constexpr float kMeanMagnitude = 0.79788456f;

/// The variance of <u, r> as the signs of r give it, times d / |r|^2. `length2` is |u|^2, of which
/// `along2` lies along r. The tables were made from a vector whose squared length is `rounded2`.
inline float sign_variance(float length2, float along2, float rounded2) {
    // pi / 2 - 1 across the residual, and (pi - 3) / 2 along it.
    return 0.58f * length2 - 0.5f * along2 + 0.01f * rounded2;
}

} // namespace faiss_tq
