#include <faiss_tq/store/CodeList.h>

#include <cmath>
#include <limits>
#include <stdexcept>
#include <utility>

#include <faiss_tq/kernels/half.h>

namespace faiss_tq {

namespace {

constexpr auto kRelaxed = std::memory_order_relaxed;

} // namespace

CodeList::CodeList(std::shared_ptr<PagePool> pool) : pool_(std::move(pool)) {}

CodeList::CodeList(CodeList&& other) noexcept : pool_(other.pool_) {
    swap(other);
}

CodeList& CodeList::operator=(CodeList&& other) noexcept {
    CodeList taken(std::move(other));
    swap(taken);
    return *this;
}

CodeList::~CodeList() {
    while (!lender_ && !pages_.empty()) {
        drop_last_page();
    }
}

void CodeList::swap(CodeList& other) noexcept {
    std::swap(size_, other.size_);
    std::swap(room_, other.room_);
    std::swap(pages_, other.pages_);
    std::swap(id_data_, other.id_data_);
    std::swap(id_bytes_, other.id_bytes_);
    std::swap(pool_, other.pool_);
    summary_ = other.summary_.exchange(summary_);
    std::swap(ids_, other.ids_);
    std::swap(first_page_, other.first_page_);
    std::swap(lender_, other.lender_);
}

CodeList::Summary CodeList::Summary::with(const CodeScalars& scalars) const {
    const float along = from_half(scalars.along);
    return {std::max(longest, scalars.norm * std::sqrt(1 + along * along)),
            orthogonal && scalars.form() != CodeScalars::kPaper};
}

CodeList::Summary CodeList::summary() const {
    Summary known = summary_.load(kRelaxed);
    if (known.longest < 0) {
        known = {0, true};
        for (size_t offset = 0; offset < size_; offset++) {
            known = known.with(scalars(offset));
        }
        summary_.store(known, kRelaxed);
    }
    return known;
}

void CodeList::drop_last_page() noexcept {
    pool_->give_back(pages_.back(), page_room(pages_.size() - 1));
    pages_.pop_back();
    room_ = pages_.size() * kPageRows;
}

// Replaces a short last page, or starts a page after a full one.
void CodeList::grow_last_page(size_t room) {
    const size_t page_no = room_ / kPageRows, first = page_no * kPageRows;
    if (pages_.capacity() == page_no) {
        pages_.reserve(2 * page_no + 1);
    }
    uint8_t* data = pool_->take(room);
    if (room_ > first) {
        Page(pool_->layout, data, room).copy_from(page(page_no), size_ - std::min(size_, first));
        drop_last_page();
    }
    pages_.push_back(data);
    first_page_ = pages_[0];
    room_ = first + room;
}

void CodeList::stop_borrowing() {
    CodeList owned(pool_);
    owned.reserve(size_);
    for (size_t page_no = 0; page_no < page_count(); page_no++) {
        owned.page(page_no).copy_from(page(page_no), page_rows(page_no));
    }
    for (; owned.size_ < size_; owned.size_++) {
        owned.ids_.push_back(id(owned.size_));
    }
    swap(owned);
}

void CodeList::reserve(size_t n) {
    // FAISS packs an offset into 32 bits.
    if (n > std::numeric_limits<uint32_t>::max()) {
        throw std::length_error("a list cannot hold 2^32 codes; use more lists");
    }
    if (lender_) {
        stop_borrowing();
    }
    if (n > ids_.capacity()) {
        // Doubling would waste up to 8 bytes a vector.
        ids_.reserve(std::max(n, size_ + size_ / 8 + kBlockRows));
        id_data_ = reinterpret_cast<const uint8_t*>(ids_.data());
    }
    while (room_ < n) {
        const size_t first = room_ / kPageRows * kPageRows;
        grow_last_page(std::min(kPageRows, round_up(n - first, kBlockRows)));
    }
}

void CodeList::append(int64_t id, const uint8_t* code) {
    reserve(size_ + 1);
    ids_.push_back(id);
    page(size_ / kPageRows).set(size_ % kPageRows, code);
    size_++;
    if (const Summary known = summary_.load(kRelaxed); known.longest >= 0) {
        summary_.store(known.with(pool_->layout.scalars(code)), kRelaxed);
    }
}

void CodeList::set(size_t offset, int64_t id, const uint8_t* code) {
    reserve(size_);
    summary_.store(kUnknown, kRelaxed);
    ids_[offset] = id;
    page(offset / kPageRows).set(offset % kPageRows, code);
}

void CodeList::cut(size_t offset) {
    reserve(size_);
    const size_t last = size_ - 1;
    if (offset != last) {
        uint8_t code[kMaxDimension + sizeof(CodeScalars)];
        get(last, code);
        set(offset, id(last), code);
    }
    summary_.store(kUnknown, kRelaxed);
    ids_.pop_back();
    size_--;
}

void CodeList::trim() noexcept {
    if (size_ == 0) {
        *this = CodeList(pool_);
    }
    while (!lender_ && pages_.size() > page_count()) {
        drop_last_page();
    }
    if (!lender_ && ids_.capacity() > room_ + room_ / 2) {
        ids_.shrink_to_fit();
        id_data_ = reinterpret_cast<const uint8_t*>(ids_.data());
    }
}

void CodeList::resize(size_t n) {
    if (n == 0) {
        *this = CodeList(pool_);
        return;
    }
    reserve(n);
    if (n > size_) {
        const std::vector<uint8_t> zero(pool_->layout.code_size, 0);
        while (size_ < n) {
            append(0, zero.data());
        }
    }
    summary_.store(kUnknown, kRelaxed);
    size_ = n;
    ids_.resize(n);
    trim();
}

void CodeList::append_page(const uint8_t* data, size_t rows, const int64_t* ids) {
    reserve(size_ + rows);
    page(size_ / kPageRows).copy_from(Page(pool_->layout, const_cast<uint8_t*>(data), rows), rows);
    ids_.insert(ids_.end(), ids, ids + rows);
    summary_.store(kUnknown, kRelaxed);
    size_ += rows;
}

void CodeList::borrow(
        size_t n,
        const uint8_t* pages,
        const uint8_t* ids,
        size_t id_bytes,
        std::shared_ptr<const void> lender) {
    CodeList view(pool_);
    view.lender_ = std::move(lender);
    view.size_ = view.room_ = n;
    view.first_page_ = const_cast<uint8_t*>(pages);
    view.id_data_ = ids;
    view.id_bytes_ = id_bytes;
    for (size_t first = 0; first < n; first += kPageRows) {
        view.pages_.push_back(const_cast<uint8_t*>(pages) + first * pool_->layout.code_size);
    }
    swap(view);
}

void reserve_appends(std::vector<CodeList>& lists, std::vector<int64_t> list_nos) {
    std::sort(list_nos.begin(), list_nos.end());
    for (auto run = std::lower_bound(list_nos.begin(), list_nos.end(), 0); run != list_nos.end();) {
        const auto end = std::upper_bound(run, list_nos.end(), *run);
        CodeList& list = lists[size_t(*run)];
        list.reserve(list.size() + size_t(end - run));
        run = end;
    }
}

} // namespace faiss_tq
