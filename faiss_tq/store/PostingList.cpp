#include <faiss_tq/store/PostingList.h>

#include <algorithm>
#include <new>
#include <utility>

namespace faiss_tq {

namespace {

// A sweep copies a list, and a blank is scanned in vain until then.
constexpr size_t kPostingsPerBlank = 24;
constexpr uint32_t kBlankWord = 0x7fc00000; // NaN

uint8_t* block_of(const PostingPage& page, size_t sign_bytes, size_t row) {
    return page.data + row / kBlockRows * posting_block_bytes(sign_bytes);
}

uint8_t* word_of(const PostingPage& page, size_t sign_bytes, size_t row) {
    return block_of(page, sign_bytes, row) + kBlockRows * sign_bytes + row % kBlockRows * 4;
}

void copy_rows(size_t sign_bytes, const PostingPage& from, const PostingPage& to) {
    std::copy(from.data, block_of(from, sign_bytes, round_up(from.rows, kBlockRows)), to.data);
    std::copy(from.slot_address(0), from.slot_address(from.rows), to.slot_address(0));
}

} // namespace

void PostingPage::set(
        size_t sign_bytes,
        size_t row,
        const uint8_t* signs,
        size_t sign_step,
        uint32_t word) const {
    uint8_t* column = block_of(*this, sign_bytes, row) + posting_column(row);
    for (size_t b = 0; b < sign_bytes; b++) {
        column[b * kBlockRows] = signs[b * sign_step];
    }
    store(word_of(*this, sign_bytes, row), word);
}

void PostingPage::copy(
        size_t sign_bytes, size_t row, const PostingPage& from, size_t from_row) const {
    set(sign_bytes, row, block_of(from, sign_bytes, from_row) + posting_column(from_row),
        kBlockRows, load<uint32_t>(word_of(from, sign_bytes, from_row)));
    store(slot_address(row), from.slot(from_row));
}

PostingList::PostingList(PostingList&& other) noexcept
    : summary(other.summary),
      pool_(other.pool_),
      pages_(std::move(other.pages_)),
      marks_(std::move(other.marks_)),
      size_(std::exchange(other.size_, 0)),
      borrowed_(std::exchange(other.borrowed_, 0)),
      blanks_(std::exchange(other.blanks_, 0)) {}

PostingList& PostingList::operator=(PostingList other) noexcept {
    summary = other.summary;
    std::swap(pool_, other.pool_);
    pages_.swap(other.pages_);
    marks_.swap(other.marks_);
    std::swap(size_, other.size_);
    std::swap(borrowed_, other.borrowed_);
    std::swap(blanks_, other.blanks_);
    return *this;
}

PostingList::~PostingList() {
    clear();
    trim();
}

size_t PostingList::own_size() const {
    size_t end = pages_.size();
    while (end > borrowed_ && pages_[end - 1].rows == 0) {
        end--;
    }
    return end > borrowed_ ? (end - 1 - borrowed_) * kPageRows + pages_[end - 1].rows : 0;
}

void PostingList::resize_page(PostingPage& page, size_t room) {
    const PostingPage next = PostingPage::at(pool_->layout, pool_->take(room), page.rows, room);
    copy_rows(pool_->layout.sign_bytes, page, next);
    pool_->give_back(page.data, page.room);
    page = next;
}

void PostingList::reserve(size_t more, bool will_cut) {
    if (will_cut && borrowed_ > 0 && !marks_) {
        marks_ = std::make_unique<uint64_t[]>(borrowed_ * kPageRows / 64);
    }
    const size_t used = own_size(), wanted = used + more;
    for (size_t first = used / kPageRows * kPageRows; first < wanted; first += kPageRows) {
        const size_t room = std::min(kPageRows, round_up(wanted - first, kBlockRows));
        if (borrowed_ + first / kPageRows == pages_.size()) {
            if (pages_.size() == pages_.capacity()) {
                pages_.reserve(2 * pages_.size() + 2);
            }
            pages_.push_back(PostingPage::at(pool_->layout, pool_->take(room), 0, room));
        } else if (own_page(first).room < room) {
            resize_page(own_page(first), room);
        }
    }
}

void PostingList::append(uint32_t slot, const uint8_t* signs, const PostingScalars& scalars) {
    // Under inner product, a tight list's offsets are all about the length of its vectors.
    if (size_ == 0) {
        summary.base = scalars.length > 0 ? scalars.offset : 0;
        summary.longest = 0;
    }
    summary.longest = std::max(summary.longest, scalars.length);
    PostingPage& page = own_page(own_size());
    page.set(pool_->layout.sign_bytes, page.rows, signs, 1, scalars.word(summary.base));
    store(page.slot_address(page.rows++), slot);
    size_++;
}

void PostingList::cut(const uint32_t* slots, size_t n) noexcept {
    const uint32_t lowest = slots[0], span = slots[n - 1] - lowest;
    uint64_t sieve = 0;
    std::for_each_n(slots, n, [&](uint32_t slot) { sieve |= uint64_t(1) << slot % 64; });
    for (size_t page_no = 0, found = 0; found < n && page_no < pages_.size(); page_no++) {
        const PostingPage page = pages_[page_no];
        for (size_t row = 0; row < page.rows; row++) {
            const uint32_t slot = page.slot(row);
            if (!((slot - lowest <= span) & sieve >> slot % 64) ||
                !std::binary_search(slots, slots + n, slot) || has_left(page_no, row)) {
                continue;
            }
            if (page_no < borrowed_) {
                marks_[(page_no * kPageRows + row) / 64] |= uint64_t(1) << row % 64;
            } else {
                store(word_of(page, pool_->layout.sign_bytes, row), kBlankWord);
                store(page.slot_address(row), kNone);
                blanks_++;
            }
            size_--;
            found++;
        }
    }
}

void PostingList::clear() noexcept {
    pages_.erase(pages_.begin(), pages_.begin() + borrowed_);
    for (PostingPage& page : pages_) {
        page.rows = 0;
    }
    marks_.reset();
    size_ = borrowed_ = blanks_ = 0;
}

void PostingList::sweep() noexcept {
    const size_t sign_bytes = pool_->layout.sign_bytes, used = own_size();
    size_t kept = 0;
    for (size_t i = 0; i < used; i++) {
        if (const PostingPage& page = own_page(i);
            page.slot(i % kPageRows) != kNone && kept++ != i) {
            own_page(kept - 1).copy(sign_bytes, (kept - 1) % kPageRows, page, i % kPageRows);
        }
    }
    for (size_t first = 0; first < used; first += kPageRows) {
        own_page(first).rows = uint16_t(std::min(kept - std::min(kept, first), kPageRows));
    }
    blanks_ = 0;
}

void PostingList::trim() noexcept {
    if (kPostingsPerBlank * blanks_ > own_size()) {
        sweep();
    }
    for (; pages_.size() > borrowed_ && pages_.back().rows == 0; pages_.pop_back()) {
        pool_->give_back(pages_.back().data, pages_.back().room);
    }
    try {
        if (pages_.size() > borrowed_ &&
            pages_.back().rows + 3 * kBlockRows / 2 < pages_.back().room) {
            resize_page(pages_.back(), round_up(pages_.back().rows, kBlockRows));
        }
    } catch (const std::bad_alloc&) {
        // The larger page serves as well.
    }
}

void PostingList::append_page(const PostingPage& page, bool borrow) {
    if (borrow) {
        pages_.push_back(page);
        borrowed_++;
    } else {
        reserve(page.rows, false);
        copy_rows(pool_->layout.sign_bytes, page, pages_.back());
        pages_.back().rows = page.rows;
    }
    size_ += page.rows;
}

} // namespace faiss_tq
