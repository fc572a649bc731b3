#include <faiss_tq/codec/Rotation.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <stdexcept>
#include <utility>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/kernels/cache_line.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

constexpr uint16_t kFirstFlip = 1 << 14, kSecondFlip = 1 << 15;
constexpr float kCosine = 0.8f, kSine = 0.6f;
static_assert(kMaxDimension <= kFirstFlip);

// SplitMix64: the standard library's distributions differ between platforms.
uint64_t next_random(uint64_t& state) {
    uint64_t z = state += 0x9e3779b97f4a7c15;
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
}

void turn_back(float* x, size_t half) {
    for (size_t i = 0; i < half; i++) {
        const float a = x[i], b = x[i + half];
        x[i] = kCosine * a - kSine * b;
        x[i + half] = kCosine * b + kSine * a;
    }
}

// Steps 1 and 2 in one pass.
void gather_and_turn(
        const float* in, const uint16_t* sources, const float* signs, size_t d, float* out) {
    auto gather = [&](size_t i) {
        return Float4{in[sources[i]], in[sources[i + 1]], in[sources[i + 2]], in[sources[i + 3]]} *
               load4(signs + i);
    };
    const size_t half = d / 2;
    size_t i = 0;
    for (; i + 4 <= half; i += 4) {
        const Float4 a = gather(i), b = gather(i + half);
        store4(out + i, kCosine * a + kSine * b);
        store4(out + i + half, kCosine * b - kSine * a);
    }
    for (; i < half; i++) {
        const float a = in[sources[i]] * signs[i], b = in[sources[i + half]] * signs[i + half];
        out[i] = kCosine * a + kSine * b;
        out[i + half] = kCosine * b - kSine * a;
    }
    if (d % 2 == 1) {
        out[d - 1] = in[sources[d - 1]] * signs[d - 1];
    }
}

} // namespace

Rotation::Steps Rotation::draw(size_t d, uint64_t seed) {
    // A round mixes less when its Hadamard blocks are small.
    const size_t rounds = d < 64 ? 6 : 3;
    Steps steps(rounds * d);
    for (uint16_t* round = steps.data(); round < steps.data() + steps.size(); round += d) {
        std::iota(round, round + d, uint16_t(0));
        for (size_t i = d; i > 1; i--) {
            std::swap(round[i - 1], round[next_random(seed) % i]);
        }
        for (size_t i = 0; i < d; i++) {
            round[i] |= uint16_t(next_random(seed) & (kFirstFlip | kSecondFlip));
        }
    }
    return steps;
}

Rotation::Rotation(size_t d, Steps steps)
    : kernel_(active_kernel()), d_(d), steps_(std::move(steps)) {
    if (d == 0 || d > kMaxDimension || steps_.empty() || steps_.size() % d != 0) {
        throw std::invalid_argument("the rotation does not hold whole rounds of d steps");
    }
    while (2 * block_ <= d) {
        block_ *= 2;
    }
    scale_ = 1 / std::sqrt(float(block_));
    std::vector<size_t> uses(d, 0);
    for (size_t i = 0; i < steps_.size(); i++) {
        const uint16_t source = steps_[i] % kFirstFlip;
        if (source >= d || uses[source]++ != i / d) {
            throw std::invalid_argument("a round of the rotation is not a permutation");
        }
        sources_.push_back(source);
        first_signs_.push_back(steps_[i] & kFirstFlip ? -1.0f : 1.0f);
        second_signs_.push_back(steps_[i] & kSecondFlip ? -1.0f : 1.0f);
    }
}

void Rotation::flip(const float* signs, float* x) const {
    for (size_t i = 0; i < d_; i++) {
        x[i] *= signs[i];
    }
}

void Rotation::hadamard(float* x) const {
    if (block_ > 1) {
        kernel_.hadamard(x, block_, scale_);
    }
}

void Rotation::apply(const float* in, float* out) const {
    alignas(kCacheLine) float buffers[2][kMaxDimension];
    for (size_t round = 0, turn = 0; round < steps_.size(); round += d_, turn ^= 1) {
        float* x = round + d_ == steps_.size() && in != out ? out : buffers[turn];
        gather_and_turn(in, &sources_[round], &first_signs_[round], d_, x);
        hadamard(x);
        if (block_ < d_) {
            flip(&second_signs_[round], x);
            hadamard(x + d_ - block_);
        }
        in = x;
    }
    std::copy_n(in, in == out ? 0 : d_, out);
}

void Rotation::invert(const float* in, float* out) const {
    float after[kMaxDimension];
    for (size_t end = steps_.size(); end > 0; end -= d_) {
        const size_t round = end - d_;
        std::copy_n(end == steps_.size() ? in : out, d_, after);
        if (block_ < d_) {
            hadamard(after + d_ - block_);
            flip(&second_signs_[round], after);
        }
        hadamard(after);
        turn_back(after, d_ / 2);
        for (size_t i = 0; i < d_; i++) {
            out[sources_[round + i]] = after[i] * first_signs_[round + i];
        }
    }
}

} // namespace faiss_tq
