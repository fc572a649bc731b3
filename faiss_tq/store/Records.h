#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>

#include <faiss_tq/codec/CodeLayout.h>

namespace faiss_tq {

/** Records of one width, by number. The first may be borrowed from a mapped file, and are then
 * never written. The rest lie in memory that grows without being copied.
 *
 * Kernels may read kReadSlack bytes past any record. Numbers are the caller's to check.
 */
class Records {
 public:
    explicit Records(size_t width) : width_(width) {}
    /// `file` points to the records, and keeps them alive.
    Records(size_t width, size_t count, std::shared_ptr<const uint8_t> file);
    Records(Records&& other) noexcept;
    Records& operator=(Records other) noexcept;
    ~Records();

    size_t width() const {
        return width_;
    }
    size_t borrowed() const {
        return borrowed_;
    }

    const uint8_t* operator[](size_t i) const {
        return i < borrowed_ ? file_.get() + i * width_ : own_ + (i - borrowed_) * width_;
    }
    uint8_t* writable(size_t i) {
        return own_ + (i - borrowed_) * width_;
    }

    /// Makes room for the records below n. New ones are zero, and take memory once they are used.
    /// The others may move.
    void reserve(size_t n);
    /// Gives the system back the memory of the records from n on, which are not borrowed.
    void forget_from(size_t n) noexcept;

 private:
    size_t width_, borrowed_ = 0;
    std::shared_ptr<const uint8_t> file_;
    uint8_t* own_ = nullptr;
    size_t own_bytes_ = 0;
};

} // namespace faiss_tq
