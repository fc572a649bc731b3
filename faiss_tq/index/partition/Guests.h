#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include <faiss_tq/scan/CodeList.h>
#include <faiss_tq/scan/Place.h>

namespace faiss_tq {

constexpr int kMaxSpill = 4;

/// Guests that have not entered the index yet: the same number of slots for each of some vectors.
struct GuestRows {
    size_t width = 0;
    std::vector<int64_t> lists; ///< -1 for a slot that stays empty
    std::vector<uint8_t> codes;
};

/** The further ways to an index's vectors.
 *
 * A vector's code is in one list, its home. In up to `spill - 1` other lists it has a guest: the
 * signs of its residual from that list's anchor, and for an id the packed Place of its home.
 *
 * The functions that follow a home when it moves or goes need links from homes to guests. An index
 * that only grows never pays for those. Call `prepare_to_move` or `reserve` first, and they do not
 * throw.
 */
class Guests {
 public:
    Guests(const CodeLayout& layout, size_t nlist, int spill);

    int spill() const {
        return spill_;
    }
    size_t width() const {
        return size_t(spill_) - 1;
    }
    const std::shared_ptr<PagePool>& pool() const {
        return pool_;
    }

    /// One for each list, or none if `spill` is 1.
    std::vector<CodeList> lists;

    /// Makes room for some guests, and for the links of homes as far as those lists have room.
    void reserve(
            const GuestRows& rows,
            const std::vector<CodeList>& homes,
            const std::vector<int64_t>& home_lists);
    /// Gives a home the guests in one row.
    void admit(Place home, const GuestRows& rows, size_t row);

    /// Builds the links, and copies the lists that are mapped.
    void prepare_to_move(const std::vector<CodeList>& homes);
    void evict(Place home);
    /// Gives back the pages that evictions have emptied.
    void trim() noexcept;
    /// `to` has no guests of its own.
    void follow(Place from, Place to);
    /// Evicts every guest of a list.
    void vacate(size_t list_no);
    /// A list takes the number of one that has neither homes nor guests.
    void renumber(size_t from, size_t to);
    /// Adds empty lists, or drops the last ones, which must be empty.
    void resize(size_t nlist);
    /// List i becomes what list order[i] was.
    void permute(const int64_t* order);

    /// The homes that have fewer than `count` guests. The links must be built.
    std::vector<Place> short_of(size_t count, const std::vector<CodeList>& homes) const;

    /// Throws unless each guest has a home, and no home has too many.
    void check(const std::vector<CodeList>& homes) const;

 private:
    /// For each list, `width()` places for each home.
    using Links = std::vector<std::vector<Place>>;

    Links links_of(const std::vector<CodeList>& homes) const;
    Place* links(Place home) {
        return &links_[home.list_no][home.offset * width()];
    }
    Place& link_to(Place guest);
    void fit_links(size_t list_no, size_t homes);

    int spill_;
    std::shared_ptr<PagePool> pool_;
    std::vector<uint32_t> shrunk_; ///< lists with a page to give back
    Links links_;                  ///< empty until they are needed
};

} // namespace faiss_tq
