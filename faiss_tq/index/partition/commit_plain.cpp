// The part of `Partition::commit` for a plain index, whose entries move within their lists. It
// keeps the maps in step.
#include <algorithm>
#include <functional>

#include <faiss_tq/index/parallel.h>
#include <faiss_tq/index/partition/selection.h>

namespace faiss_tq {

using faiss::DirectMap;
using faiss::idx_t;

namespace {

// Nodes for a hashtable map's new ids, which it can then take in without asking for memory.
std::unordered_map<idx_t, idx_t> reserve_places(DirectMap& map, const Addition& addition) {
    std::unordered_map<idx_t, idx_t> nodes;
    const size_t n = addition.ids.size();
    if (map.type == DirectMap::Array && map.array.size() + n > map.array.capacity()) {
        map.array.reserve(2 * map.array.size() + n);
    } else if (map.type == DirectMap::Hashtable) {
        for (size_t i = 0; i < n; i++) {
            if (addition.vectors.lists[i] >= 0) {
                nodes.emplace(addition.ids[i], -1);
            }
        }
        if (map.hashtable.size() + n >= map.hashtable.bucket_count()) {
            map.hashtable.reserve(2 * map.hashtable.size() + n);
        }
    }
    return nodes;
}

} // namespace

// The map can be made again, so a lack of memory only drops it.
template <class Edit>
void Partition::edit_place_map(const Edit& edit) noexcept {
    TQInvertedLists* own = writable_lists();
    try {
        if (own != nullptr && own->place_map_) {
            edit(own->place_map_);
        }
    } catch (const std::exception&) {
        own->place_map_.reset();
    }
    if (own != nullptr) {
        own->has_place_map_ = own->place_map_ != nullptr;
    }
}

// Returns its offset in its list.
size_t Partition::append_code(const Addition& addition, size_t i) {
    const auto list_no = size_t(addition.vectors.lists[i]);
    const uint8_t* code = &addition.vectors.codes[i * index.code_size];
    TQInvertedLists* own = writable_lists();
    if (own == nullptr) {
        return index.invlists->add_entry(
                list_no, addition.ids[i], code, addition.inverted_list_context);
    }
    own->pages_[list_no].append(addition.ids[i], code);
    return own->pages_[list_no].size() - 1;
}

void Partition::append_codes(Addition& addition) {
    const std::vector<idx_t>& lists = addition.vectors.lists;
    const size_t n = lists.size();
    DirectMap& map = fields_.direct_map;
    if (TQInvertedLists* own = writable_lists()) {
        reserve_appends(own->pages_, lists);
    }
    auto nodes = reserve_places(map, addition);
    std::vector<idx_t> offsets(n, -1);

    // Each thread takes its own lists, so their order does not depend on the thread count.
    const size_t shares = n >= 1024 && own_lists() ? thread_count() : 1;
    try {
        parallel_slices(shares, 1, [&](size_t share, size_t) {
            for (size_t i = 0; i < n; i++) {
                if (lists[i] >= 0 && size_t(lists[i]) * shares / index.nlist == share) {
                    offsets[i] = idx_t(append_code(addition, i));
                }
            }
        });
    } catch (...) {
        // Lists of another kind cannot reserve, and may refuse at any code.
        for (size_t i = n; i-- > 0;) {
            if (offsets[i] >= 0) {
                index.invlists->resize(size_t(lists[i]), size_t(offsets[i]));
            }
        }
        throw;
    }
    map.hashtable.merge(nodes);
    for (size_t i = 0; !map.no() && i < n; i++) {
        map.add_single_id(addition.ids[i], lists[i], size_t(offsets[i]));
    }
    edit_place_map([&](auto& places) {
        for (size_t i = 0; i < n; i++) {
            if (lists[i] >= 0) {
                places->add(addition.ids[i], Place::at(size_t(lists[i]), size_t(offsets[i])));
            }
        }
    });
}

void Partition::replace_codes(Addition& addition) {
    std::vector<Slot> leaving = slots_of_ids(*this, addition.ids);
    prepare_cuts(leaving);
    if (TQInvertedLists* own = writable_lists()) {
        reserve_appends(own->pages_, addition.vectors.lists);
    }
    cut_codes(leaving);
    fields_.ntotal -= idx_t(leaving.size());
    for (size_t i = 0; i < addition.ids.size(); i++) {
        const Place place = Place::at(size_t(addition.vectors.lists[i]), append_code(addition, i));
        record_place(addition.ids[i], place);
        edit_place_map([&](auto& places) { places->add(addition.ids[i], place); });
    }
    trim(leaving);
}

void Partition::remove_codes(Removal& removal) {
    prepare_cuts(removal.slots);
    for (size_t list_no = 0; !removal.gaps.empty() && own_lists() && list_no < index.nlist;
         list_no++) {
        writable_lists()->pages_[list_no].reserve(0);
    }
    std::vector<idx_t> ids(index.direct_map.hashtable.empty() ? 0 : removal.slots.size());
    for (size_t i = 0; i < ids.size(); i++) {
        ids[i] = id_of(removal.slots[i]);
    }
    cut_codes(removal.slots);
    for (const idx_t id : ids) {
        fields_.direct_map.hashtable.erase(id);
    }
    trim(removal.slots);
    if (!removal.gaps.empty()) {
        close_gaps(removal.gaps);
    }
}

// In falling order, no cut moves an entry that is still to go. Mapped lists are copied.
void Partition::prepare_cuts(std::vector<Slot>& slots) {
    std::sort(slots.begin(), slots.end(), std::greater<>());
    for (size_t i = 0; own_lists() && i < slots.size(); i++) {
        writable_lists()->pages_[Place::unpack(slots[i]).list_no].reserve(0);
    }
}

// The last entry of a list fills each gap. The ids that go stay in the direct map.
void Partition::cut_codes(const std::vector<Slot>& slots) {
    faiss::InvertedLists& lists = *fields_.invlists;
    TQInvertedLists* own = writable_lists();
    // Mending the map for very many would take longer than making it again.
    if (8 * slots.size() > size_t(index.ntotal)) {
        edit_place_map([](auto& places) { places.reset(); });
    }
    for (const Slot slot : slots) {
        const Place place = Place::unpack(slot);
        const Place last = Place::at(place.list_no, lists.list_size(place.list_no) - 1);
        const idx_t moved = id_of(last.slot());
        edit_place_map([&](auto& places) {
            places->remove(id_of(slot), place);
            if (place.offset != last.offset) {
                places->move(moved, last, place);
            }
        });
        if (own != nullptr) {
            own->pages_[place.list_no].cut(place.offset);
        } else {
            if (place.offset != last.offset) {
                faiss::InvertedLists::ScopedCodes code(&lists, last.list_no, last.offset);
                lists.update_entry(place.list_no, place.offset, moved, code.get());
            }
            lists.resize(place.list_no, last.offset);
        }
        // Of an id's two entries, the map follows the one that it has.
        const auto& table = index.direct_map.hashtable;
        if (const auto entry = table.find(moved);
            entry == table.end() || entry->second == last.packed()) {
            record_place(moved, place);
        }
    }
}

void Partition::trim(const std::vector<Slot>& slots) noexcept {
    for (size_t i = 0; own_lists() && i < slots.size(); i++) {
        writable_lists()->pages_[Place::unpack(slots[i]).list_no].trim();
    }
}

void Partition::record_place(idx_t id, Place place) {
    DirectMap& map = fields_.direct_map;
    if (size_t(id) < map.array.size()) {
        map.array[size_t(id)] = place.packed();
    } else if (const auto entry = map.hashtable.find(id); entry != map.hashtable.end()) {
        entry->second = place.packed();
    }
}

// The direct map keeps its nodes under new keys, which takes no memory.
void Partition::close_gaps(const std::vector<idx_t>& gaps) {
    faiss::InvertedLists& lists = *fields_.invlists;
    TQInvertedLists* own = writable_lists();
    for (size_t list_no = 0; list_no < lists.nlist; list_no++) {
        for (size_t offset = 0, size = lists.list_size(list_no); offset < size; offset++) {
            idx_t id = lists.get_single_id(list_no, offset);
            id -= std::lower_bound(gaps.begin(), gaps.end(), id) - gaps.begin();
            if (own != nullptr) {
                own->pages_[list_no].set_id(offset, id);
            } else {
                // A copy, since the lists may hand out the very bytes that they overwrite.
                uint8_t code[kMaxDimension + sizeof(CodeScalars)];
                std::copy_n(
                        faiss::InvertedLists::ScopedCodes(&lists, list_no, offset).get(),
                        lists.code_size, code);
                lists.update_entry(list_no, offset, id, code);
            }
        }
    }
    edit_place_map([&](auto& places) { places->close_gaps(gaps); });
    DirectMap& map = fields_.direct_map;
    const idx_t left = index.ntotal - idx_t(gaps.size());
    auto gap = gaps.begin();
    for (idx_t id = *gap, to = id; !map.no() && to < left; id++) {
        if (gap != gaps.end() && id == *gap) {
            ++gap;
        } else if (map.type == DirectMap::Array) {
            map.array[size_t(to++)] = map.array[size_t(id)];
        } else if (auto node = map.hashtable.extract(id)) {
            node.key() = to++;
            map.hashtable.insert(std::move(node));
        } else {
            to++;
        }
    }
    map.array.resize(std::min(map.array.size(), size_t(left)));
}

} // namespace faiss_tq
