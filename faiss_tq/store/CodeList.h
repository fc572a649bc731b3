#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

#include <faiss_tq/store/Page.h>
#include <faiss_tq/store/PagePool.h>

namespace faiss_tq {

/** Ids and codes, stored in pages. It takes and hands out row-major codes.
 *
 * Pages come from a pool. The last one grows a block at a time, so a short list wastes under a
 * block. A list may instead borrow its bytes; it then copies them before it changes.
 * Offsets are the caller's to check.
 */
class alignas(kCacheLine) CodeList {
 public:
    explicit CodeList(std::shared_ptr<PagePool> pool);
    CodeList(CodeList&& other) noexcept;
    CodeList& operator=(CodeList&& other) noexcept;
    ~CodeList();

    size_t size() const {
        return size_;
    }
    size_t room() const {
        return room_;
    }
    size_t page_count() const {
        return (size_ + kPageRows - 1) / kPageRows;
    }
    size_t page_rows(size_t page_no) const {
        return std::min(kPageRows, size_ - page_no * kPageRows);
    }
    Page page(size_t page_no) const {
        return {pool_->layout, page_no == 0 ? first_page_ : pages_[page_no], page_room(page_no)};
    }

    bool is_borrowed() const {
        return lender_ != nullptr;
    }

    const uint8_t* id_address(size_t offset) const {
        return id_data_ + offset * id_bytes_;
    }
    int64_t id(size_t offset) const {
        return id_bytes_ == 8 ? load<int64_t>(id_address(offset))
                              : load<uint32_t>(id_address(offset));
    }
    /// The ids as an array, or null while they are borrowed.
    const int64_t* own_ids() const {
        return lender_ ? nullptr : ids_.data();
    }
    CodeScalars scalars(size_t offset) const {
        return page(offset / kPageRows).scalars(offset % kPageRows);
    }
    void get(size_t offset, uint8_t* code) const {
        page(offset / kPageRows).get(offset % kPageRows, code);
    }

    /// What an inner-product scan needs to know of all the codes.
    struct Summary {
        float longest;   ///< the largest norm * sqrt(1 + along^2), which bounds the vectors
        bool orthogonal; ///< every residual is orthogonal to the anchor

        Summary with(const CodeScalars& scalars) const;
    };
    /// It is worked out on first use after a removal; readers may share the call.
    Summary summary() const;

    /// After this, nothing below throws while the list holds up to n codes.
    void reserve(size_t n);
    void append(int64_t id, const uint8_t* code);
    void set(size_t offset, int64_t id, const uint8_t* code);
    void set_id(size_t offset, int64_t id) {
        reserve(size_);
        ids_[offset] = id;
    }
    /// Takes an entry out, by moving the last one over it. The room that was reserved stays.
    void cut(size_t offset);
    /// Gives back the pages that hold no code.
    void trim() noexcept;
    /// New entries are zero.
    void resize(size_t n);

    /// Appends a page that has room for just its `rows` rows. The list must end on a full page.
    void append_page(const uint8_t* data, size_t rows, const int64_t* ids);

    /// Makes the list a view of n codes, in pages that lie end to end, the last with room for just
    /// its rows, followed by kReadSlack readable bytes. `id_bytes` is 8, or 4 for unsigned ids.
    /// `lender`, not null, keeps all of those bytes alive.
    void borrow(
            size_t n,
            const uint8_t* pages,
            const uint8_t* ids,
            size_t id_bytes,
            std::shared_ptr<const void> lender);

 private:
    static constexpr Summary kUnknown = {-1, false};

    size_t page_room(size_t page_no) const {
        return std::min(kPageRows, room_ - page_no * kPageRows);
    }
    void swap(CodeList& other) noexcept;
    void stop_borrowing();
    void grow_last_page(size_t room);
    void drop_last_page() noexcept;

    // What a scan reads comes first, in one cache line.
    size_t size_ = 0;
    size_t room_ = 0;
    uint8_t* first_page_ = nullptr; ///< spares a short list the cache miss of `pages_`
    const uint8_t* id_data_ = nullptr;
    size_t id_bytes_ = 8;
    mutable std::atomic<Summary> summary_{kUnknown};
    std::shared_ptr<PagePool> pool_;
    std::vector<uint8_t*> pages_;
    std::vector<int64_t> ids_;
    std::shared_ptr<const void> lender_;
};

/// Makes room for one more code in the list that each of `list_nos` names, unless it is negative.
void reserve_appends(std::vector<CodeList>& lists, std::vector<int64_t> list_nos);

} // namespace faiss_tq
