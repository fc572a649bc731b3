// What a writer prepares aside, while searches go on, and then hands to Partition::commit.
#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <variant>
#include <vector>

#include <faiss/IndexIVF.h>

#include <faiss_tq/index/Health.h>
#include <faiss_tq/index/TQInvertedLists.h>
#include <faiss_tq/scan/HeldVectors.h>
#include <faiss_tq/scan/Place.h>

namespace faiss_tq {

/// What a partition counts beside its vectors.
struct Tally {
    Drift drift;
    size_t added_since_refresh = 0;
    /// The nlist that was asked for. On an adaptive index, `nprobe` is a share of it.
    size_t base_nlist = 0;
    /// None was: the index is an IVFauto, and `base_nlist` is 1.
    bool chooses_nlist = false;
    /// Arrivals and removals since the last upkeep.
    size_t changes = 0;
    /// An adaptive index that began without centroids does, until there is no room.
    bool holds_all_exactly = false;
};

/// Encoded vectors that have not entered the index yet.
struct Rows {
    std::vector<faiss::idx_t> lists; ///< -1 for a vector that no list takes
    std::vector<uint8_t> codes;
    /// Their squared residuals. Empty for rows that only move here from another index.
    std::vector<float> residuals;
    /// Empty, or for each row a rotated copy if its code is marked as held.
    std::vector<std::vector<float>> copies;
    GuestRows guests;

    size_t size() const {
        return lists.size();
    }
};

struct Addition {
    Rows rows;
    std::vector<faiss::idx_t> ids;
    /// Each row takes over from the entry that the direct map has for its id.
    bool replaces = false;
    void* inverted_list_context = nullptr;
};

struct Removal {
    /// By falling offset within a list, so that no removal moves an entry that is still to go.
    std::vector<Place> places;
    /// More entries, which the direct map finds.
    std::vector<faiss::idx_t> ids;
    /// Each id has another entry, which the direct map points to.
    bool keeps_ids = false;
    /// Vectors that go too, and were in no list.
    size_t unlisted = 0;
    /// If ids are positions, those that go, ascending. Later ids move down to fill the gaps.
    std::vector<faiss::idx_t> gaps;
};

/// Entries that leave one list, by rising offset, each with its new list and its row there. That
/// list may be the same one.
struct Departures {
    std::vector<uint32_t> offsets, targets;
    std::vector<uint8_t> rows;
    /// The parts of each one's Origin. The anchor is null if it will be no migrant.
    std::vector<SharedAnchor> anchors;
    std::vector<uint8_t> signs;
};

/// Lists open, entries move, and then the lists get their new numbers. One that gets none retires.
/// An entry that changes its list loses its guests.
struct Reshape {
    size_t opened = 0;                  ///< empty lists, numbered after the present ones
    std::vector<Departures> departures; ///< one for each present list
    std::vector<size_t> order;          ///< the list behind each new number
    std::vector<CellState> cells;       ///< by new number
    std::vector<float> centroids;       ///< by new number; empty if they stay as they are
    std::vector<size_t> vacated;        ///< present lists whose guests all leave
    bool release = false;               ///< no code is marked as held afterwards
};

/// Some entries get new guests, in place of those that they have.
struct Rehousing {
    std::vector<Place> homes;
    GuestRows guests;
};

/// Each part that is given takes the place of the index's own.
struct Replacement {
    std::optional<std::vector<float>> centroids; ///< for a flat quantizer
    std::unique_ptr<faiss::Index> quantizer;
    std::optional<size_t> nlist;
    /// Their contents go into the index's own lists, to which a caller may point.
    std::unique_ptr<TQInvertedLists> contents;
    /// Other lists or none, and whether the index owns them.
    std::optional<std::pair<faiss::InvertedLists*, bool>> invlists;
    std::optional<std::vector<CellState>> cells;
    /// For each list in turn, or null.
    std::vector<std::unique_ptr<Migrants>> migrants;
    std::optional<Guests> guests;
    std::optional<faiss::DirectMap> direct_map;
    std::optional<HeldVectors> held;
    std::optional<Tally> tally;
    std::optional<faiss::idx_t> ntotal;
};

/// The quantizer is filled in place, since it may be the caller's.
struct Training {
    std::function<void()> fill_quantizer;
};

/// All vectors go, and the centroids stay.
struct Clearing {
    faiss::DirectMap displaced_map;
    HeldVectors displaced_copies;
};

using Change =
        std::variant<Addition, Removal, Reshape, Rehousing, Replacement, Tally, Training, Clearing>;

} // namespace faiss_tq
