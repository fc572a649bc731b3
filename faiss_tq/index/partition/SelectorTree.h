#pragma once

#include <cstdint>
#include <optional>
#include <vector>

#include <faiss/impl/IDSelector.h>

#include <faiss_tq/store/IdMap.h>

namespace faiss_tq {

/// A selector, taken apart as far as it is made of FAISS's own. It refers to the original.
class SelectorTree {
 public:
    using Bitmap = std::vector<uint64_t>;

    explicit SelectorTree(const faiss::IDSelector& sel);

    /// Whether it can tell its members, and need not be asked about each id.
    bool is_known() const;
    bool has_parts() const {
        return !parts_.empty();
    }
    /// An array answers for one id by walking all of its own.
    bool is_slow_to_ask() const;
    /// The ids of its arrays and batches, which a bitmap of it has to walk.
    size_t listed_ids() const;

    /// Its members, each once, if it can name them from a list of at most `most` ids.
    std::optional<std::vector<int64_t>> few_members(size_t most) const;

    /// For one that `is_known`: bit i says whether id first + i is a member. `first` is a multiple
    /// of 64.
    Bitmap of_ids(int64_t first, size_t words) const;
    /// The same for each slot of a map. Those that are not in use may have either bit.
    Bitmap of_slots(const IdMap& ids) const;

 private:
    enum class Kind { unknown, array, batch, range, bitmap, all, negation, both, either, one };

    template <class Stock>
    const Stock& as() const {
        return static_cast<const Stock&>(*sel_);
    }
    template <class Stock>
    bool is(Kind kind);
    template <class Stock>
    bool joins(Kind kind);
    template <class Take>
    void for_each_listed(const Take& take) const;
    template <class OfLeaf>
    Bitmap combined(const OfLeaf& of_leaf) const;
    /// The length of the list that `few_members` would start from.
    size_t shortest_list() const;
    void list(std::vector<int64_t>& ids) const;

    const faiss::IDSelector* sel_;
    Kind kind_ = Kind::unknown;
    std::vector<SelectorTree> parts_;
};

/// A bit past the end is ignored.
inline void set_bit(SelectorTree::Bitmap& bits, uint64_t i) {
    if (i / 64 < bits.size()) {
        bits[i / 64] |= uint64_t(1) << i % 64;
    }
}

/// Calls take(i) for each bit that is set, in order.
template <class Take>
void for_each_bit(const SelectorTree::Bitmap& bits, const Take& take) {
    for (size_t word = 0; word < bits.size(); word++) {
        for (uint64_t left = bits[word]; left != 0; left &= left - 1) {
            take(64 * word + size_t(__builtin_ctzll(left)));
        }
    }
}

} // namespace faiss_tq
