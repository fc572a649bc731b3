#include <faiss_tq/store/HeldCopies.h>

#include <algorithm>
#include <iterator>
#include <tuple>
#include <utility>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

size_t held_capacity(const CodeLayout& layout) {
    constexpr size_t kOverhead = 80; // its owner, and what upkeep keeps of it meanwhile
    const size_t budget = 90000 * (layout.code_size + sizeof(int64_t));
    return std::min<size_t>(budget / (layout.padded_d * sizeof(float) + kOverhead), 16384);
}

HeldCopies::HeldCopies(Records points, std::vector<Owner> owners)
    : points_(std::move(points)),
      owners_(std::move(owners)),
      size_(owners_.size()),
      touched_(size_) {}

// Rounding may take a rotated vector a little past the longest that is accepted.
bool HeldCopies::is_sound(uint32_t number) const {
    const size_t padded_d = points_.width() / sizeof(float);
    return active_kernel().dot(point(number), point(number), padded_d) <=
           4 * Codec::kMaxNorm * Codec::kMaxNorm;
}

std::vector<HeldCopies::Owner> HeldCopies::by_age() const {
    std::vector<Owner> all;
    std::copy_if(owners_.begin(), owners_.end(), std::back_inserter(all), [](const Owner& owner) {
        return owner.slot != kNone;
    });
    std::sort(all.begin(), all.end(), [](const Owner& a, const Owner& b) {
        return std::tie(a.serial, a.slot) < std::tie(b.serial, b.slot);
    });
    return all;
}

void HeldCopies::reserve(size_t more) {
    points_.reserve(owners_.size() + more);
    if (owners_.size() + more > owners_.capacity()) {
        owners_.reserve(2 * owners_.size() + more);
    }
}

uint32_t HeldCopies::add(Owner owner, const float* point) {
    std::memcpy(points_.writable(owners_.size()), point, points_.width());
    owners_.push_back(owner);
    touched_ = std::max(touched_, owners_.size());
    size_++;
    return uint32_t(owners_.size() - 1);
}

uint32_t HeldCopies::remove(uint32_t number) noexcept {
    constexpr size_t kWorthGivingBack = size_t(1) << 18;
    size_--;
    if (number < points_.borrowed()) {
        return owners_[number].slot = kNone;
    }
    const size_t last = owners_.size() - 1;
    std::memmove(points_.writable(number), points_[last], points_.width());
    owners_[number] = owners_[last];
    owners_.pop_back();
    if ((touched_ - last) * points_.width() >= kWorthGivingBack) {
        points_.forget_from(touched_ = last);
    }
    return number < last ? owners_[number].slot : kNone;
}

} // namespace faiss_tq
