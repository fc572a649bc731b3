#pragma once

#include <atomic>
#include <memory>
#include <unordered_map>
#include <vector>

#include <faiss/invlists/InvertedLists.h>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/index/ForkSafeMutex.h>
#include <faiss_tq/index/partition/CellState.h>
#include <faiss_tq/index/partition/Guests.h>
#include <faiss_tq/index/partition/IdTable.h>
#include <faiss_tq/scan/CodeList.h>

namespace faiss_tq {

/** Inverted lists in the layout that the scan reads.
 *
 * They take and hand out ordinary row-major codes, so FAISS's generic code works on them. As in
 * FAISS, different threads may write to different lists, and nothing here locks.
 */
struct TQInvertedLists : faiss::InvertedLists {
    TQInvertedLists(size_t nlist, const CodeLayout& layout, int spill = 1);

    std::shared_ptr<PagePool> pool;
    std::vector<CodeList> lists;
    /// One for each list of an adaptive index that has cells; otherwise empty.
    std::vector<CellState> cells;
    /// Set with the cells. FAISS knows one anchor for a list, so it is shown each migrant encoded
    /// again.
    std::shared_ptr<const Codec> codec;
    /// To FAISS, a vector is in one list, so the functions below never show these.
    Guests guests;
    /// Set once those functions have changed an entry of lists that have guests.
    std::atomic<bool> guests_are_stale{false};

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
    /// Also gives the memory back.
    void reset() override;

    /// List i becomes what list map[i] was, as in faiss::ArrayInvertedLists.
    void permute_invlists(const faiss::idx_t* map);

    /// Made on first use, and kept until the lists change. Readers may share the call.
    std::shared_ptr<const IdTable> id_table() const;
    /// For whoever changes `lists` by other means than the functions above.
    void drop_id_table() noexcept;

    /// Exchanges all contents with lists of the same layout.
    void swap(TQInvertedLists& other) noexcept;

 private:
    /// Throws unless the list exists and has at least `rows` entries.
    const CodeList& checked(size_t list_no, size_t rows = 0) const;

    void get_code(size_t list_no, size_t offset, uint8_t* code) const;
    CodeList& changing(size_t list_no);

    /// Copies of mapped ids that `get_ids` has handed out.
    mutable std::unordered_map<const faiss::idx_t*, std::unique_ptr<faiss::idx_t[]>> lent_ids_;
    mutable ForkSafeMutex lent_mutex_;

    mutable std::shared_ptr<const IdTable> id_table_;
    mutable std::atomic<bool> has_id_table_{false};
    mutable ForkSafeMutex id_table_mutex_;
};

} // namespace faiss_tq
