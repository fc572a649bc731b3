#pragma once

#include <cstdint>
#include <vector>

#include <faiss_tq/store/Place.h>
#include <faiss_tq/store/Records.h>

namespace faiss_tq {

/// The most copies that an index holds: 16,384, or fewer where those would take more than 9% of
/// the bytes of a million codes.
size_t held_capacity(const CodeLayout& layout);

/** The exact, rotated copies of the vectors that wait for a better list before they are encoded.
 *
 * They lie side by side, so the memory of those that go can be given back. A vector's row has the
 * number of its copy.
 */
class HeldCopies {
 public:
    struct Owner {
        uint64_t serial; ///< the number of vectors that came before it
        uint32_t slot;
    };

    explicit HeldCopies(const CodeLayout& layout) : points_(layout.padded_d * sizeof(float)) {}
    /// `points` has one for each owner, and may be borrowed.
    HeldCopies(Records points, std::vector<Owner> owners);

    size_t size() const {
        return size_;
    }
    const float* point(uint32_t number) const {
        return reinterpret_cast<const float*>(points_[number]);
    }
    /// Whether it is a vector that `add` would take. A borrowed one may be damaged.
    bool is_sound(uint32_t number) const;
    const Owner& owner(uint32_t number) const {
        return owners_[number];
    }
    /// Those of all copies, oldest first.
    std::vector<Owner> by_age() const;

    /// After this, so many calls of `add` do not throw.
    void reserve(size_t more);
    /// Returns its number.
    uint32_t add(Owner owner, const float* point);
    /// Returns the slot of the copy that takes over the number, or kNone.
    uint32_t remove(uint32_t number) noexcept;

 private:
    Records points_;
    std::vector<Owner> owners_; ///< with no slot for a borrowed copy that has gone
    size_t size_ = 0, touched_ = 0;
};

} // namespace faiss_tq
