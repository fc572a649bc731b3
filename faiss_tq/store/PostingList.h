// Up to 256 postings make a page. With room for b blocks:
//
//   | signs | words | signs | words | ...  | 32 b slots, u32 |
//     b blocks (Kernel.h), for the first pass     read only for its survivors
//
// Files hold the same bytes, so a mapped index is scanned in place.
#pragma once

#include <memory>
#include <vector>

#include <faiss_tq/store/PagePool.h>
#include <faiss_tq/store/Place.h>
#include <faiss_tq/store/Posting.h>

namespace faiss_tq {

/// A view of a page: it owns nothing.
struct PostingPage {
    uint8_t* data;
    uint32_t slots_at; ///< in bytes
    uint16_t rows, room;

    static size_t row_bytes(const CodeLayout& layout) {
        return layout.sign_bytes + 2 * sizeof(uint32_t);
    }
    /// `room` is a whole number of blocks.
    static PostingPage at(const CodeLayout& layout, const uint8_t* data, size_t rows, size_t room) {
        return {const_cast<uint8_t*>(data), uint32_t(room * (layout.sign_bytes + sizeof(uint32_t))),
                uint16_t(rows), uint16_t(room)};
    }

    size_t bytes() const {
        return slots_at + room * sizeof(uint32_t);
    }
    uint8_t* slot_address(size_t row) const {
        return data + slots_at + row * sizeof(uint32_t);
    }
    uint32_t slot(size_t row) const {
        return load<uint32_t>(slot_address(row));
    }

    void set(size_t sign_bytes, size_t row, const uint8_t* signs, size_t sign_step, uint32_t word)
            const;
    /// Copies a posting, with its slot.
    void copy(size_t sign_bytes, size_t row, const PostingPage& from, size_t from_row) const;
};

/** One list's postings, in the order of their arrival.
 *
 * One that leaves is blanked, and waits for a sweep. The first pages may be borrowed from a mapped
 * file: a posting that leaves those is only marked, and new ones go into pages of the list's own.
 */
class alignas(kCacheLine) PostingList {
 public:
    /// The pool is one for `PostingPage::row_bytes`, and outlives the list.
    explicit PostingList(PagePool& pool) : pool_(&pool) {}
    PostingList(PostingList&& other) noexcept;
    PostingList& operator=(PostingList other) noexcept;
    ~PostingList();

    /// What its owner and the scan need to know of the list as a whole.
    struct Summary {
        uint32_t anchor = kNone;
        uint32_t homes = 0; ///< the vectors that FAISS sees in this list
        /// Under inner product: what its offsets count from, and a bound on its vectors' lengths.
        float base = 0, longest = 0;
    } summary;

    size_t size() const {
        return size_;
    }
    const std::vector<PostingPage>& pages() const {
        return pages_;
    }
    size_t borrowed_pages() const {
        return borrowed_;
    }
    /// Whether a posting that has left may get a bound. A blank's is NaN.
    bool has_marks() const {
        return marks_ != nullptr;
    }
    bool has_left(size_t page_no, size_t row) const {
        const size_t at = page_no * kPageRows + row;
        return page_no < borrowed_ ? marks_ && marks_[at / 64] >> at % 64 & 1
                                   : pages_[page_no].slot(row) == kNone;
    }

    /// Calls take(page, row) for each posting.
    template <class Take>
    void for_each(const Take& take) const {
        for (size_t page_no = 0; page_no < pages_.size(); page_no++) {
            for (size_t row = 0; row < pages_[page_no].rows; row++) {
                if (!has_left(page_no, row)) {
                    take(pages_[page_no], row);
                }
            }
        }
    }

    /// After this, `cut` does not throw, nor do so many calls of `append`.
    void reserve(size_t more, bool will_cut);
    void append(uint32_t slot, const uint8_t* signs, const PostingScalars& scalars);
    /// Takes out the postings of n slots, which ascend.
    void cut(const uint32_t* slots, size_t n) noexcept;
    /// Takes all out. The room that was reserved stays.
    void clear() noexcept;
    /// Sweeps if that is due, and gives back the room that is not used.
    void trim() noexcept;

    /// Appends a page, to a list that ends on a full one. Borrowed pages come first.
    void append_page(const PostingPage& page, bool borrow);

 private:
    size_t own_size() const;
    PostingPage& own_page(size_t position) {
        return pages_[borrowed_ + position / kPageRows];
    }
    void sweep() noexcept;
    void resize_page(PostingPage& page, size_t room);

    PagePool* pool_;
    std::vector<PostingPage> pages_;
    std::unique_ptr<uint64_t[]> marks_; ///< a bit for each borrowed posting, once one has left
    uint32_t size_ = 0, borrowed_ = 0, blanks_ = 0;
};

} // namespace faiss_tq
