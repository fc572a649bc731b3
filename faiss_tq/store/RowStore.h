#pragma once

#include <array>
#include <functional>
#include <memory>
#include <unordered_map>
#include <utility>
#include <vector>

#include <faiss_tq/store/AnchorTable.h>
#include <faiss_tq/store/HeldCopies.h>
#include <faiss_tq/store/IdMap.h>
#include <faiss_tq/store/PostingList.h>
#include <faiss_tq/store/RowLayout.h>

namespace faiss_tq {

constexpr int kMaxSpill = 4;

/// The lists of some vectors, and their postings there.
struct Placements {
    size_t width = 0, sign_bytes = 0;
    /// For each vector its home list, then its others, then kNone.
    std::vector<uint32_t> lists;
    // As `lists`. Only those count that the list does not have already.
    std::vector<PostingScalars> scalars;
    std::vector<uint8_t> signs;

    Placements() = default;
    Placements(const CodeLayout& layout, size_t n, size_t width);

    void append(const Placements& more);
};

/// Vectors that have not entered a store yet. One with no home list stays out.
struct NewRows {
    /// The exact, rotated copy of one that is to be held.
    struct Copy {
        uint64_t serial;
        std::vector<float> point;
    };

    std::vector<uint8_t> rows;
    Placements placements;
    std::unordered_map<uint32_t, Copy> copies; ///< by their place among these
    /// Empty if each row is relative to the anchor of its home list.
    std::vector<uint32_t> anchors;
};

/// Lists open or start anew, vectors move, and then the lists get their new numbers.
struct Regrouping {
    /// Lists that lose all their postings and get another anchor. Those past the last one open.
    std::vector<std::pair<uint32_t, OwnedAnchor>> restarted;
    /// These include all that are in a list that restarts, or that gets no new number.
    std::vector<uint32_t> slots;
    Placements placements;
    /// Held vectors that are encoded now, against the anchors of their new homes.
    std::vector<uint32_t> released;
    std::vector<uint8_t> rows;
    /// The list behind each new number, which is itself or one past the new last. Empty keeps all.
    std::vector<uint32_t> order;
};

/** The vectors of a spilled or an adaptive index.
 *
 * A vector's code is a *row*, which is written once and found by its *slot*. Each of the vector's
 * lists has a *posting* of it, and the first is its *home*. A row stays with the anchor that it was
 * made against, so moving a vector rewrites only postings. Rows and postings may be borrowed from a
 * mapped file, and stay there as the store changes.
 *
 * A function that changes the store takes its memory first. If it throws, nothing has changed.
 */
class RowStore {
 public:
    /// What a file holds.
    struct Parts {
        Parts(const Codec& codec, size_t width);

        AnchorTable anchors;
        Records rows, lists_of; ///< by slot; the second as in Placements
        IdMap ids;
        HeldCopies held; ///< whose rows are never borrowed ones
        std::unique_ptr<PagePool> pool;
        std::vector<PostingList> lists;
        /// All that is borrowed lies in these bytes.
        std::shared_ptr<const uint8_t> file;
        size_t file_bytes = 0;
    };

    RowStore(std::shared_ptr<const Codec> codec, Parts parts);
    /// Empty, with a list for each anchor, and room for `width` postings of each vector.
    RowStore(
            std::shared_ptr<const Codec> codec,
            size_t width,
            const std::vector<OwnedAnchor>& lists);

    const std::shared_ptr<const Codec> codec;
    const RowLayout layout;

    size_t width() const {
        return parts_.lists_of.width() / sizeof(uint32_t);
    }
    const std::vector<PostingList>& lists() const {
        return parts_.lists;
    }
    const AnchorTable& anchors() const {
        return parts_.anchors;
    }
    const Anchor& anchor_of_list(size_t list_no) const {
        return anchors()[lists()[list_no].summary.anchor];
    }
    const IdMap& ids() const {
        return parts_.ids;
    }
    const HeldCopies& held() const {
        return parts_.held;
    }
    /// What it has borrowed, or null.
    const uint8_t* file() const {
        return parts_.file.get();
    }
    size_t file_bytes() const {
        return parts_.file_bytes;
    }

    // A mapped file is not read on loading, so these check what they follow, and throw.

    const uint8_t* row(size_t slot) const {
        check(slot < ids().end(), "a posting refers to no row");
        return parts_.rows[slot];
    }
    const Anchor& anchor_of_row(const uint8_t* row) const {
        check(anchors().has(layout.anchor(row)), "a row refers to no anchor");
        return anchors()[layout.anchor(row)];
    }
    /// The i-th list of a vector, or kNone.
    uint32_t list_of(size_t slot, size_t i) const;
    /// Where in one of its lists a vector's posting lies, as if all pages were full.
    size_t position_of(size_t slot, size_t list_no) const;
    /// Null if the row has a code.
    const float* held_copy(size_t slot) const {
        const uint8_t* bytes = row(slot);
        const bool held = layout.anchor(bytes) == kNone && slot >= parts_.rows.borrowed();
        return held ? parts_.held.point(layout.copy(bytes)) : nullptr;
    }
    /// Fetches what `read` and `list_of` need.
    void prefetch(size_t slot) const;
    void prefetch_anchor(const uint8_t* row) const {
        if (layout.anchor(row) < anchors().size()) {
            anchors().prefetch(layout.anchor(row));
        }
    }
    /// The rotated vector: its exact copy, or else its decoded code.
    void read(size_t slot, float* rotated) const;
    /// The squared residual of its rotated vector from the anchor of its home.
    float residual_at_home(size_t slot, const float* rotated) const;
    /// The row-major code against the anchor of its home. If its row has another, or none, the
    /// vector is encoded again.
    void get_code(size_t slot, uint8_t* code) const;
    /// The slots of a list's postings, or only of the vectors whose home it is.
    std::vector<Slot> slots_in(size_t list_no, bool only_homes) const;

    /// For rows that bring their own. It lasts until `release_anchor`, and then as long as they do.
    uint32_t add_anchor(const OwnedAnchor& anchor) {
        return parts_.anchors.add(anchor);
    }
    void release_anchor(uint32_t number) {
        parts_.anchors.release(number);
    }

    /// Makes a row the latest of those that have its id.
    void prefer(Slot slot) {
        parts_.ids.prefer(uint32_t(slot));
    }

    /// Removes some distinct slots, and then adds rows. Appends their slots to `added`, if given.
    void replace(
            const std::vector<Slot>& leaving,
            const NewRows& arrivals,
            const int64_t* ids,
            std::vector<Slot>* added = nullptr);
    /// If ids are positions, `gaps` has those that go, ascending, and later ones move down.
    void remove(const std::vector<Slot>& slots, const std::vector<int64_t>& gaps = {});
    /// Calls `last_to_fail` once it has all its memory. The placements may have another width.
    void regroup(const Regrouping& change, const std::function<void()>& last_to_fail);
    /// List i becomes what list order[i] was.
    void permute(const int64_t* order);

 private:
    class Edits;

    static void check(bool holds, const char* otherwise) {
        if (!holds) {
            report_damage(otherwise);
        }
    }
    [[noreturn]] static void report_damage(const char* what);

    uint8_t* writable_lists(uint32_t slot);
    void write_row(uint32_t slot, const uint8_t* row, uint32_t anchor);
    void drop_copy(Slot slot) noexcept;
    void drop_rows(const std::vector<Slot>& slots) noexcept;
    Records lists_in_width(size_t width) const;
    void renumber(const std::vector<uint32_t>& order);

    Parts parts_;
    /// In place of `lists_of`, for the borrowed slots whose lists have changed.
    std::unordered_map<uint32_t, std::array<uint32_t, kMaxSpill>> moved_;
};

} // namespace faiss_tq
