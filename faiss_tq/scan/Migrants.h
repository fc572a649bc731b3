#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include <faiss_tq/scan/Page.h>
#include <faiss_tq/scan/SharedAnchor.h>

namespace faiss_tq {

/// What a migrant has kept of its code beside the magnitudes.
struct Origin {
    const SharedAnchor* anchor = nullptr; ///< null for an entry that is no migrant
    const uint8_t* signs = nullptr;       ///< and scalars, in the layout of one bit a coordinate

    explicit operator bool() const {
        return anchor != nullptr;
    }

    /// The whole code. A kernel may read past the signs, into the scalars.
    CodeView with(const CodeLayout& layout, const uint8_t* magnitudes) const {
        return {{signs, 1, magnitudes}, load<CodeScalars>(signs + layout.sign_bytes)};
    }
};

/** The entries of one list whose codes were made against another anchor than the list's.
 *
 * Encoding a vector again would cost it precision, so a code stays with its first anchor for life.
 * The list's page holds its magnitudes and, for the first pass, the signs and scalars that a guest
 * would have there. Its own signs and scalars lie here.
 */
class Migrants {
 public:
    explicit Migrants(const CodeLayout& layout) : bytes_(layout.of_signs().code_size) {}

    size_t size() const {
        return offsets_.size();
    }

    Origin find(size_t offset) const {
        if (offset >= slots_.size() || slots_[offset] == kNone) {
            return {};
        }
        return {&anchors_[slots_[offset]], &signs_[slots_[offset] * bytes_]};
    }
    void prefetch_slot(size_t offset) const {
        __builtin_prefetch(slots_.data() + std::min(offset, slots_.size()));
    }

    /// After this, `put` does not throw for `more` migrants at offsets below `rows`.
    void reserve(size_t rows, size_t more);
    void put(size_t offset, Origin origin);
    /// The entry, if it is a migrant, is one no more.
    void erase(size_t offset) noexcept;
    /// An entry takes a lower offset, which no migrant has.
    void follow(size_t from, size_t to) noexcept;
    /// Gives memory back if most of it is unused.
    void trim(size_t rows) noexcept;

 private:
    static constexpr uint32_t kNone = UINT32_MAX;

    size_t bytes_;
    std::vector<uint32_t> slots_; ///< by offset
    // By slot.
    std::vector<uint32_t> offsets_;
    std::vector<SharedAnchor> anchors_;
    std::vector<uint8_t> signs_;
};

} // namespace faiss_tq
