#pragma once

#include <atomic>
#include <memory>
#include <unordered_map>
#include <vector>

#include <faiss/invlists/InvertedLists.h>

#include <faiss_tq/index/ForkSafeMutex.h>
#include <faiss_tq/index/partition/ListState.h>
#include <faiss_tq/index/partition/PlaceMap.h>
#include <faiss_tq/store/ColdPages.h>
#include <faiss_tq/store/RowStore.h>

namespace faiss_tq {

/** Inverted lists in the layout that the scan reads: pages of codes, or rows and postings.
 *
 * They take and hand out ordinary row-major codes, so FAISS's generic code works on them. It sees
 * each vector in one list, its home, with a code against that list's anchor. As in FAISS, different
 * threads may write to different lists. Such a write turns rows back into pages.
 */
struct TQInvertedLists : faiss::InvertedLists {
    TQInvertedLists(size_t nlist, const CodeLayout& layout);
    /// The pool is that of the lists.
    TQInvertedLists(std::shared_ptr<PagePool> pool, std::vector<CodeList> lists);
    TQInvertedLists(const CodeLayout& layout, std::unique_ptr<RowStore> rows);

    size_t list_size(size_t list_no) const override;
    /// Codes come as copies, which `release_codes` frees.
    const uint8_t* get_codes(size_t list_no) const override;
    const uint8_t* get_single_code(size_t list_no, size_t offset) const override;
    void release_codes(size_t list_no, const uint8_t* codes) const override;
    const faiss::idx_t* get_ids(size_t list_no) const override;
    faiss::idx_t get_single_id(size_t list_no, size_t offset) const override;
    void release_ids(size_t list_no, const faiss::idx_t* ids) const override;

    size_t add_entries(
            size_t list_no, size_t n, const faiss::idx_t* ids, const uint8_t* codes) override;
    void update_entries(
            size_t list_no,
            size_t offset,
            size_t n,
            const faiss::idx_t* ids,
            const uint8_t* codes) override;
    void resize(size_t list_no, size_t new_size) override;
    /// Gives the memory back. The anchors stay, so that codes from `get_codes` can be put back.
    void reset() override;

    /// List i becomes what list map[i] was, as in faiss::ArrayInvertedLists.
    void permute_invlists(const faiss::idx_t* map);

 private:
    friend class Partition;
    using Guard = std::unique_lock<std::mutex>;
    /// A copy of a list's ids that `get_ids` has handed out.
    struct LentIds {
        size_t list_no;
        std::vector<faiss::idx_t> ids;
    };

    /// Keeps the rows from turning into pages meanwhile. It holds nothing if there are none.
    Guard hold_rows() const;
    /// Throws unless the list exists and has at least `entries` entries, and returns how many.
    size_t checked_size(size_t list_no, size_t entries = 0) const;
    /// The slots of a list's homes, in FAISS's order, for a caller that holds the rows.
    const std::vector<Slot>& homes(size_t list_no) const;
    void get_code(size_t list_no, size_t offset, uint8_t* code) const;
    CodeList& changing(size_t list_no);

    /// Drops the vectors, and all that an adaptive index knows of its lists.
    void clear();
    /// Copies of an adaptive index's anchors, by list. There must be rows.
    std::vector<OwnedAnchor> anchors_of_rows() const;
    /// The same vectors in pages. Those whose rows have other anchors are encoded again.
    std::vector<CodeList> rows_as_pages(const std::shared_ptr<PagePool>& pool) const;
    /// Made on first use. Readers may share the call.
    const PlaceMap& place_map() const;
    /// Exchanges the vectors with those of lists of the same layout.
    void swap(TQInvertedLists& other) noexcept;

    std::shared_ptr<PagePool> pool_;
    std::vector<CodeList> pages_; ///< none while there are rows
    std::unique_ptr<RowStore> rows_;
    std::atomic<bool> has_rows_{false};
    /// An adaptive index's, from a direct write until its rows are made again.
    std::vector<OwnedAnchor> anchors_;
    std::vector<ListState> states_; ///< of an adaptive index that has had a vector
    int spill_ = 1;
    /// Set by a direct write to lists with spill.
    std::atomic<bool> lost_postings_{false};
    ColdPages cold_;

    mutable ForkSafeMutex mutex_;
    mutable size_t viewed_list_ = SIZE_MAX;
    mutable std::vector<Slot> viewed_homes_;
    mutable std::unique_ptr<PlaceMap> place_map_;
    mutable std::atomic<bool> has_place_map_{false};
    mutable std::unordered_map<const faiss::idx_t*, LentIds> lent_ids_;
    mutable ForkSafeMutex lent_mutex_;
};

} // namespace faiss_tq
