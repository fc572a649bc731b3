#include <faiss_tq/index/partition/SelectorTree.h>

#include <algorithm>
#include <functional>
#include <typeinfo>

namespace faiss_tq {

using faiss::IDSelectorArray;
using faiss::IDSelectorBatch;
using faiss::IDSelectorBitmap;
using faiss::IDSelectorRange;

namespace {

constexpr size_t kEndless = SIZE_MAX / 4;

// A hash set is one chain through scattered nodes, so each step waits for memory. Cut at the heads
// of a few buckets, its pieces are walked side by side.
template <class Set, class Take>
void for_each_member(const Set& set, const Take& take) {
    using Cursor = typename Set::const_iterator;
    constexpr size_t kMostPieces = 16, kShortestPiece = 64;
    const size_t tries = std::min(kMostPieces, set.size() / kShortestPiece);
    std::vector<Cursor> ends = {set.end()}, cursors(!set.empty(), set.begin());
    for (size_t i = 1; i < tries; i++) {
        const size_t bucket = i * set.bucket_count() / tries;
        if (set.begin(bucket) != set.end(bucket) && *set.begin(bucket) != *set.begin()) {
            cursors.push_back(set.find(*set.begin(bucket)));
            ends.push_back(cursors.back());
        }
    }
    while (!cursors.empty()) {
        for (size_t i = cursors.size(); i-- > 0;) {
            take(*cursors[i]++);
            if (std::find(ends.begin(), ends.end(), cursors[i]) != ends.end()) {
                cursors[i] = cursors.back();
                cursors.pop_back();
            }
        }
    }
}

} // namespace

// A subclass may have a mind of its own.
template <class Stock>
bool SelectorTree::is(Kind kind) {
    kind_ = typeid(*sel_) == typeid(Stock) ? kind : Kind::unknown;
    return kind_ == kind;
}

template <class Stock>
bool SelectorTree::joins(Kind kind) {
    if (is<Stock>(kind)) {
        parts_ = {SelectorTree(*as<Stock>().lhs), SelectorTree(*as<Stock>().rhs)};
    }
    return kind_ == kind;
}

SelectorTree::SelectorTree(const faiss::IDSelector& sel) : sel_(&sel) {
    const bool done =
            is<IDSelectorBatch>(Kind::batch) || is<IDSelectorBitmap>(Kind::bitmap) ||
            is<IDSelectorArray>(Kind::array) || is<IDSelectorRange>(Kind::range) ||
            is<faiss::IDSelectorAll>(Kind::all) || joins<faiss::IDSelectorAnd>(Kind::both) ||
            joins<faiss::IDSelectorOr>(Kind::either) || joins<faiss::IDSelectorXOr>(Kind::one);
    if (!done && is<faiss::IDSelectorNot>(Kind::negation)) {
        parts_.emplace_back(*as<faiss::IDSelectorNot>().sel);
    }
}

bool SelectorTree::is_known() const {
    return kind_ != Kind::unknown &&
           std::all_of(parts_.begin(), parts_.end(), std::mem_fn(&SelectorTree::is_known));
}

bool SelectorTree::is_slow_to_ask() const {
    return (kind_ == Kind::array && listed_ids() > 64) ||
           std::any_of(parts_.begin(), parts_.end(), std::mem_fn(&SelectorTree::is_slow_to_ask));
}

size_t SelectorTree::listed_ids() const {
    size_t count = kind_ == Kind::array   ? as<IDSelectorArray>().n
                   : kind_ == Kind::batch ? as<IDSelectorBatch>().set.size()
                                          : 0;
    for (const SelectorTree& part : parts_) {
        count += part.listed_ids();
    }
    return count;
}

template <class Take>
void SelectorTree::for_each_listed(const Take& take) const {
    if (kind_ == Kind::array) {
        std::for_each_n(as<IDSelectorArray>().ids, as<IDSelectorArray>().n, take);
    } else if (kind_ == Kind::batch) {
        for_each_member(as<IDSelectorBatch>().set, take);
    } else {
        for (int64_t id = as<IDSelectorRange>().imin; id < as<IDSelectorRange>().imax; id++) {
            take(id);
        }
    }
}

size_t SelectorTree::shortest_list() const {
    switch (kind_) {
        case Kind::array:
        case Kind::batch:
            return listed_ids();
        case Kind::range: {
            const auto& range = as<IDSelectorRange>();
            return std::min(
                    uint64_t(std::max(range.imax, range.imin)) - uint64_t(range.imin), kEndless);
        }
        case Kind::both:
            return std::min(parts_[0].shortest_list(), parts_[1].shortest_list());
        case Kind::either:
        case Kind::one:
            return std::min(parts_[0].shortest_list() + parts_[1].shortest_list(), kEndless);
        default:
            return kEndless;
    }
}

// Appends at least all members.
void SelectorTree::list(std::vector<int64_t>& ids) const {
    if (parts_.empty()) {
        for_each_listed([&](int64_t id) { ids.push_back(id); });
    } else if (kind_ == Kind::both) {
        parts_[parts_[1].shortest_list() < parts_[0].shortest_list()].list(ids);
    } else {
        parts_[0].list(ids);
        parts_[1].list(ids);
    }
}

std::optional<std::vector<int64_t>> SelectorTree::few_members(size_t most) const {
    if (shortest_list() > std::min(most, kEndless - 1) || (!parts_.empty() && is_slow_to_ask())) {
        return std::nullopt;
    }
    std::vector<int64_t> ids;
    ids.reserve(shortest_list());
    list(ids);
    if (kind_ != Kind::batch) {
        std::sort(ids.begin(), ids.end());
        ids.erase(std::unique(ids.begin(), ids.end()), ids.end());
    }
    if (!parts_.empty()) {
        auto is_out = [&](int64_t id) { return !sel_->is_member(id); };
        ids.erase(std::remove_if(ids.begin(), ids.end(), is_out), ids.end());
    }
    return ids;
}

template <class OfLeaf>
SelectorTree::Bitmap SelectorTree::combined(const OfLeaf& of_leaf) const {
    if (parts_.empty()) {
        return of_leaf(*this);
    }
    Bitmap bits = parts_[0].combined(of_leaf);
    auto join = [&](auto operation) {
        const Bitmap others = parts_[1].combined(of_leaf);
        std::transform(bits.begin(), bits.end(), others.begin(), bits.begin(), operation);
    };
    if (kind_ == Kind::negation) {
        std::transform(bits.begin(), bits.end(), bits.begin(), std::bit_not<>());
    } else if (kind_ == Kind::both) {
        join(std::bit_and<>());
    } else if (kind_ == Kind::either) {
        join(std::bit_or<>());
    } else {
        join(std::bit_xor<>());
    }
    return bits;
}

SelectorTree::Bitmap SelectorTree::of_ids(int64_t first, size_t words) const {
    // How far into the bitmap an id lies, or the nearer of its ends.
    auto place = [&](int64_t id) {
        return id <= first ? 0 : std::min(uint64_t(id) - uint64_t(first), 64 * words);
    };
    return combined([&](const SelectorTree& leaf) {
        Bitmap bits(words, leaf.kind_ == Kind::all ? ~uint64_t(0) : 0);
        if (leaf.kind_ == Kind::bitmap) {
            const auto& given = leaf.as<IDSelectorBitmap>();
            const size_t skipped = std::min(size_t(std::max<int64_t>(first, 0)) / 8, given.n);
            const size_t at = place(0) / 8, count = std::min(given.n - skipped, 8 * words - at);
            std::copy_n(
                    given.bitmap + skipped, count, reinterpret_cast<uint8_t*>(bits.data()) + at);
        } else if (leaf.kind_ == Kind::range) {
            const size_t end = place(leaf.as<IDSelectorRange>().imax);
            for (size_t i = place(leaf.as<IDSelectorRange>().imin); i < end; i += 64 - i % 64) {
                bits[i / 64] = ~uint64_t(0) >> (64 - std::min(end - i, 64 - i % 64)) << i % 64;
            }
        } else if (leaf.kind_ != Kind::all) {
            leaf.for_each_listed(
                    [&](int64_t id) { set_bit(bits, uint64_t(id) - uint64_t(first)); });
        }
        return bits;
    });
}

SelectorTree::Bitmap SelectorTree::of_slots(const IdMap& ids) const {
    return combined([&](const SelectorTree& leaf) {
        Bitmap bits(ids.used().size());
        if (leaf.kind_ == Kind::array || leaf.shortest_list() < ids.end()) {
            std::vector<int64_t> listed;
            listed.reserve(leaf.shortest_list());
            std::vector<Slot> slots;
            leaf.for_each_listed([&](int64_t id) { listed.push_back(id); });
            slots.reserve(listed.size());
            ids.find_all(listed, slots);
            std::for_each(slots.begin(), slots.end(), [&](Slot slot) { set_bit(bits, slot); });
        } else {
            for_each_bit(ids.used(), [&](size_t slot) {
                bits[slot / 64] |= uint64_t(leaf.sel_->is_member(ids[slot])) << slot % 64;
            });
        }
        return bits;
    });
}

} // namespace faiss_tq
