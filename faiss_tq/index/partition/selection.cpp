#include <faiss_tq/index/partition/selection.h>

#include <algorithm>
#include <numeric>

#include <faiss_tq/index/parallel.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

// In scanned codes: asking a selector about an id, finding an id's entries, and scoring an entry
// that is a row or lies in a list.
constexpr double kAskingPrice = 7, kLookupPrice = 20, kRowPrice = 100, kCodePrice = 250;

// Parts are joined quicker on bitmaps than by asking, from one listed id in so many.
constexpr double kIdsPerListed = 512;

template <class Passes>
std::vector<Slot> ask_about_all(const Partition& partition, const Passes& passes) {
    const RowStore* rows = partition.rows();
    const faiss::InvertedLists* lists = partition.index.invlists;
    const size_t units = rows ? rows->ids().end() : lists->nlist, step = rows ? 16384 : 16;
    std::vector<std::vector<Slot>> slices((units + step - 1) / step);
    parallel_slices(units, step, [&](size_t first, size_t count) {
        std::vector<Slot>& slots = slices[first / step];
        for (size_t unit = first; unit < first + count; unit++) {
            if (rows == nullptr) {
                faiss::InvertedLists::ScopedIds ids(lists, unit);
                for (size_t offset = 0, size = lists->list_size(unit); offset < size; offset++) {
                    if (passes(ids[offset])) {
                        slots.push_back(Place::at(unit, offset).slot());
                    }
                }
            } else if (rows->ids().has(unit) && passes(rows->ids()[unit])) {
                slots.push_back(unit);
            }
        }
    });
    std::vector<Slot> slots;
    for (const std::vector<Slot>& slice : slices) {
        slots.insert(slots.end(), slice.begin(), slice.end());
    }
    return slots;
}

std::vector<Slot> find_each(const Partition& partition, const std::vector<idx_t>& ids) {
    std::vector<Slot> slots;
    slots.reserve(ids.size());
    if (partition.rows() != nullptr) {
        partition.id_map().find_all(ids, slots);
        return slots;
    }
    for (const idx_t id : ids) {
        partition.find(id, slots);
    }
    return slots;
}

// Where ids lie close together, a bitmap of them takes a word for 64, and no lookup.
std::optional<std::vector<idx_t>> close_members(const IdMap& ids, const SelectorTree& tree) {
    const int64_t first = ids.lowest() & ~int64_t(63);
    const uint64_t span = uint64_t(ids.highest()) - uint64_t(first);
    if (span >= 4 * ids.end() + 1024) {
        return std::nullopt;
    }
    std::vector<idx_t> members;
    for_each_bit(tree.of_ids(first, span / 64 + 1), [&](size_t i) {
        members.push_back(first + idx_t(i));
    });
    return members;
}

std::vector<Slot> by_bitmaps(const Partition& partition, const SelectorTree& tree) {
    const IdMap& ids = partition.id_map();
    if (const auto members = close_members(ids, tree)) {
        return find_each(partition, *members);
    }
    std::vector<Slot> slots;
    for_each_bit(tree.of_slots(ids), [&](size_t slot) {
        if (ids.has(slot)) {
            slots.push_back(partition.rows() ? slot : partition.mapped_entry(slot));
        }
    });
    return slots;
}

// A saved index has the rows of a list side by side, so in order they share pages and anchors.
void sort_if_many(std::vector<Slot>& distinct, size_t end) {
    constexpr size_t kSlotsPerChosen = 1024;
    if (distinct.size() * kSlotsPerChosen < end) {
        return;
    }
    SelectorTree::Bitmap bits(end / 64 + 1);
    for (const Slot slot : distinct) {
        set_bit(bits, slot);
    }
    distinct.clear();
    for_each_bit(bits, [&](size_t slot) { distinct.push_back(slot); });
}

// From a sample that ends as soon as it has shown that the share is not small.
double share_passing(const Partition& partition, const faiss::IDSelector& sel, size_t visits) {
    constexpr size_t kEnough = 16, kEach = 8;
    const RowStore* rows = partition.rows();
    size_t asked = 0, passed = 0;
    for (size_t visit = 0; visit < visits && (passed < kEnough || visit < kEnough); visit++) {
        for (size_t i = 0; i < kEach; i++) {
            const size_t draw = (visit * kEach + i) * 2654435761;
            idx_t id = 0;
            if (rows != nullptr && rows->ids().has(draw % rows->ids().end())) {
                id = rows->ids()[draw % rows->ids().end()];
            } else if (
                    const CodeList* list =
                            rows ? nullptr
                                 : &(*partition
                                              .pages())[visit * 2654435761 % partition.index.nlist];
                    list && list->size() > 0) {
                id = list->id(draw % list->size());
            } else {
                continue;
            }
            asked++;
            passed += sel.is_member(id);
        }
    }
    return (double(passed) + 0.5) / (double(asked) + 1);
}

} // namespace

std::vector<Slot> slots_of_ids(const Partition& partition, std::vector<idx_t> ids) {
    std::sort(ids.begin(), ids.end());
    ids.erase(std::unique(ids.begin(), ids.end()), ids.end());
    if (partition.can_find()) {
        return find_each(partition, ids);
    }
    return ask_about_all(
            partition, [&](idx_t id) { return std::binary_search(ids.begin(), ids.end(), id); });
}

std::vector<Slot> selected_slots(const Partition& partition, const faiss::IDSelector& sel) {
    const SelectorTree tree(sel);
    const size_t most = partition.can_find() ? size_t(partition.index.ntotal) / 4 : 0;
    if (auto ids = tree.few_members(tree.is_slow_to_ask() ? SIZE_MAX : most)) {
        return slots_of_ids(partition, std::move(*ids));
    }
    if (partition.rows() && tree.is_known()) {
        return by_bitmaps(partition, tree);
    }
    return ask_about_all(partition, [&](idx_t id) { return sel.is_member(id); });
}

bool Passing::can_be_found_in(const Partition& partition) {
    return partition.has_own_lists() && partition.index.ntotal > 0 &&
           !(partition.rows() && partition.stored() == 0);
}

// Each step tells their count better than the last, and is taken only while they may be few.
Passing::Passing(
        const Partition& partition,
        const faiss::IDSelector& sel,
        const std::function<double(double share)>& probing)
    : partition_(partition), sel_(sel), tree_(sel) {
    const auto total = double(partition.index.ntotal);
    const double scoring = partition.rows() ? kRowPrice : kCodePrice;
    // A long array is too slow to ask, unless it only hides a few ids. If those are the nearest, it
    // is asked about each of them, and walks them all each time.
    auto hides_few = [&] {
        const auto listed = double(tree_.listed_ids());
        return tree_.has_parts() && 4 * listed * listed < total * scoring &&
               share_passing(partition, sel, 1) > 0.8;
    };
    const bool known = tree_.is_known(), must = known && tree_.is_slow_to_ask() && !hides_few();
    auto may_be_few = [&](double count, double finding, double doubt = 1) {
        work_ = finding + count * scoring;
        const double least = count / doubt;
        return must || finding + least * scoring <= probing(std::clamp(least, 0.5, total) / total);
    };
    // The probing under a filter that so few pass would visit nearly all.
    double surely_few = std::sqrt(probing(1) * total / scoring);
    if (partition.rows() && known && tree_.has_parts()) {
        surely_few = std::min(surely_few, total / kIdsPerListed);
    }
    ids_ = tree_.few_members(
            must && tree_.listed_ids() < total / 16 ? SIZE_MAX : size_t(surely_few));
    if (!ids_) {
        const double count = must ? 0 : total * share_passing(partition, sel, known ? 32 : 128);
        const double finding =
                known ? kLookupPrice * (count + double(tree_.listed_ids())) : kAskingPrice * total;
        // The sample cannot tell a small share from a tiny one, and the bitmaps can.
        if (!may_be_few(count, finding, known ? 2 : 1)) {
            return;
        }
        ids_ = known ? close_members(partition.id_map(), tree_) : std::nullopt;
    }
    are_few_ = (!ids_ || may_be_few(double(ids_->size()), kLookupPrice * double(ids_->size()))) &&
               may_be_few(double(slots().size()), 0);
}

const std::vector<Slot>& Passing::slots() const {
    const std::lock_guard<std::mutex> guard(finding_);
    if (!slots_) {
        auto is_member = [&](idx_t id) { return sel_.is_member(id); };
        std::vector<Slot> found = ids_               ? find_each(partition_, *ids_)
                                  : tree_.is_known() ? by_bitmaps(partition_, tree_)
                                                     : ask_about_all(partition_, is_member);
        if (const RowStore* rows = partition_.rows()) {
            sort_if_many(found, rows->ids().end());
        } else {
            std::sort(found.begin(), found.end());
        }
        slots_ = std::move(found);
    }
    return *slots_;
}

} // namespace faiss_tq
