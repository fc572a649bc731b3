#pragma once

#include <algorithm>
#include <atomic>
#include <new>
#include <utility>

#include <faiss_tq/kernels/cache_line.h>
#include <faiss_tq/scan/Anchor.h>

namespace faiss_tq {

/// An anchor that never changes, and lives as long as a list or a code refers to it. It is one
/// pointer, to the point itself, since most entries may hold one and a scan follows it.
class SharedAnchor {
 public:
    SharedAnchor() = default;
    SharedAnchor(const float* point, const Kernel& kernel, size_t padded_d) {
        void* block = ::operator new(sizeof(Head) + padded_d * sizeof(float), kAlignment);
        head_ = new (block) Head{{1}, Anchor::at(point, kernel, padded_d).norm};
        std::copy_n(point, padded_d, reinterpret_cast<float*>(head_ + 1));
    }
    SharedAnchor(const SharedAnchor& other) noexcept : head_(other.head_) {
        if (head_ != nullptr) {
            head_->users.fetch_add(1, std::memory_order_relaxed);
        }
    }
    SharedAnchor(SharedAnchor&& other) noexcept : head_(std::exchange(other.head_, nullptr)) {}
    SharedAnchor& operator=(SharedAnchor other) noexcept {
        std::swap(head_, other.head_);
        return *this;
    }
    ~SharedAnchor() {
        if (head_ != nullptr && --head_->users == 0) {
            ::operator delete(head_, kAlignment);
        }
    }

    explicit operator bool() const {
        return head_ != nullptr;
    }
    const float* point() const {
        return reinterpret_cast<const float*>(head_ + 1);
    }
    Anchor view() const {
        return {point(), head_->norm};
    }
    void prefetch(size_t padded_d) const {
        faiss_tq::prefetch(head_, sizeof(Head) + padded_d * sizeof(float));
    }

    /// Equal anchors serve the same codes.
    bool equals(const SharedAnchor& other, size_t padded_d) const {
        return head_ == other.head_ || std::equal(point(), point() + padded_d, other.point());
    }

 private:
    static constexpr std::align_val_t kAlignment{kCacheLine};

    /// The point follows.
    struct alignas(kCacheLine) Head {
        std::atomic<size_t> users;
        float norm;
    };

    Head* head_ = nullptr;
};

} // namespace faiss_tq
