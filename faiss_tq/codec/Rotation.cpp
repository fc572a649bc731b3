#include <faiss_tq/codec/Rotation.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <stdexcept>
#include <utility>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/codec/Float4.h>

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

void turn_pairs(float* x, size_t half, float sine) {
    for (size_t i = 0; i < half; i++) {
        const float a = x[i], b = x[i + half];
        x[i] = kCosine * a + sine * b;
        x[i + half] = kCosine * b - sine * a;
    }
}

Float4 hadamard4(Float4 v) {
    v = Float4{v[1], v[0], v[3], v[2]} + v * Float4{1, -1, 1, -1};
    return Float4{v[2], v[3], v[0], v[1]} + v * Float4{1, 1, -1, -1};
}

void hadamard(float* x, size_t n) {
    const float scale = 1 / std::sqrt(float(n));
    if (n == 2) {
        const float a = x[0] * scale, b = x[1] * scale;
        x[0] = a + b;
        x[1] = a - b;
    }
    for (size_t i = 0; i + 4 <= n; i += 4) {
        store4(x + i, hadamard4(load4(x + i) * scale));
    }
    size_t span = 4;
    // Two stages a pass halve the loads and stores.
    for (; 4 * span <= n; span *= 4) {
        for (float* group = x; group < x + n; group += 4 * span) {
            for (float* p = group; p < group + span; p += 4) {
                const Float4 a = load4(p), b = load4(p + span);
                const Float4 c = load4(p + 2 * span), d = load4(p + 3 * span);
                store4(p, (a + b) + (c + d));
                store4(p + span, (a - b) + (c - d));
                store4(p + 2 * span, (a + b) - (c + d));
                store4(p + 3 * span, (a - b) - (c - d));
            }
        }
    }
    if (2 * span == n) {
        for (float* p = x; p < x + span; p += 4) {
            const Float4 a = load4(p), b = load4(p + span);
            store4(p, a + b);
            store4(p + span, a - b);
        }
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

Rotation::Rotation(size_t d, Steps steps) : d_(d), steps_(std::move(steps)) {
    if (d == 0 || d > kMaxDimension || steps_.empty() || steps_.size() % d != 0) {
        throw std::invalid_argument("the rotation does not hold whole rounds of d steps");
    }
    while (2 * block_ <= d) {
        block_ *= 2;
    }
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

void Rotation::apply(const float* in, float* out) const {
    float before[kMaxDimension];
    for (size_t round = 0; round < steps_.size(); round += d_) {
        std::copy_n(round == 0 ? in : out, d_, before);
        for (size_t i = 0; i < d_; i++) {
            out[i] = before[sources_[round + i]] * first_signs_[round + i];
        }
        turn_pairs(out, d_ / 2, kSine);
        hadamard(out, block_);
        if (block_ < d_) {
            flip(&second_signs_[round], out);
            hadamard(out + d_ - block_, block_);
        }
    }
}

void Rotation::invert(const float* in, float* out) const {
    float after[kMaxDimension];
    for (size_t end = steps_.size(); end > 0; end -= d_) {
        const size_t round = end - d_;
        std::copy_n(end == steps_.size() ? in : out, d_, after);
        if (block_ < d_) {
            hadamard(after + d_ - block_, block_);
            flip(&second_signs_[round], after);
        }
        hadamard(after, block_);
        turn_pairs(after, d_ / 2, -kSine);
        for (size_t i = 0; i < d_; i++) {
            out[sources_[round + i]] = after[i] * first_signs_[round + i];
        }
    }
}

} // namespace faiss_tq
