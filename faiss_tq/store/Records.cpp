#include <faiss_tq/store/Records.h>

#include <sys/mman.h>

#include <algorithm>
#include <new>
#include <utility>

#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/huge_pages.h>

namespace faiss_tq {

namespace {

constexpr size_t kLeastBytes = size_t(1) << 16; // a whole number of pages on every system

} // namespace

Records::Records(size_t width, size_t count, std::shared_ptr<const uint8_t> file)
    : width_(width), borrowed_(count), file_(std::move(file)) {}

Records::Records(Records&& other) noexcept
    : width_(other.width_),
      borrowed_(other.borrowed_),
      file_(std::move(other.file_)),
      own_(std::exchange(other.own_, nullptr)),
      own_bytes_(std::exchange(other.own_bytes_, 0)) {}

Records& Records::operator=(Records other) noexcept {
    width_ = other.width_;
    borrowed_ = other.borrowed_;
    file_.swap(other.file_);
    std::swap(own_, other.own_);
    std::swap(own_bytes_, other.own_bytes_);
    return *this;
}

Records::~Records() {
    if (own_ != nullptr) {
        munmap(own_, own_bytes_);
    }
}

void Records::reserve(size_t n) {
    const size_t needed = (n - std::min(n, borrowed_)) * width_ + kReadSlack;
    if (n <= borrowed_ || needed <= own_bytes_) {
        return;
    }
    size_t bytes = std::max({needed, own_bytes_ + own_bytes_ / 2, kLeastBytes});
    // A search leaps from row to row, and in small pages each leap would miss the TLB. A few
    // records stay in small pages, so that a small index stays small.
    const bool huge = bytes >= 2 * kHugePage;
    bytes = round_up(bytes, huge ? kHugePage : kLeastBytes);
    uint8_t* grown = map_aligned(bytes);
    if (own_bytes_ >= 2 * kHugePage) {
        if (mremap(own_, own_bytes_, bytes, MREMAP_MAYMOVE | MREMAP_FIXED, grown) == MAP_FAILED) {
            munmap(grown, bytes);
            throw std::bad_alloc();
        }
    } else {
        ask_for_huge_pages(grown, huge ? bytes : 0);
        std::copy_n(own_, own_bytes_, grown);
        *this = Records(width_, borrowed_, file_);
    }
    own_ = grown;
    own_bytes_ = bytes;
}

void Records::forget_from(size_t n) noexcept {
    const size_t kept = round_up((n - borrowed_) * width_, kLeastBytes);
    madvise(own_ + kept, own_bytes_ - kept, MADV_DONTNEED);
}

} // namespace faiss_tq
