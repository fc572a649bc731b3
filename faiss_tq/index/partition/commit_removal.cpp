// The part of `Partition::commit` that takes entries out, and keeps the maps and guests in step.
#include <algorithm>

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

using faiss::DirectMap;
using faiss::idx_t;

void Partition::apply(Removal& removal) {
    const std::vector<uint32_t> shrinking = prepare_cuts(removal.places, removal.ids);
    std::vector<HeldVectors::node_type> room;
    if (!removal.gaps.empty()) {
        room.reserve(held_.size());
        for (size_t list_no = 0; own_lists() && list_no < index.nlist; list_no++) {
            writable_lists()->lists[list_no].reserve(0);
        }
    }
    auto remove = [&](Place place) {
        const idx_t id = index.invlists->get_single_id(place.list_no, place.offset);
        remove_entry(place);
        if (!removal.keeps_ids) {
            fields_.direct_map.hashtable.erase(id);
        }
        fields_.ntotal--;
    };
    std::for_each(removal.places.begin(), removal.places.end(), remove);
    for (const idx_t id : removal.ids) {
        remove(place_of(id));
    }
    fields_.ntotal -= idx_t(removal.unlisted);
    calibration.note(*this, 0, removal.places.size() + removal.ids.size());
    trim(shrinking);
    if (!removal.gaps.empty()) {
        close_gaps(removal.gaps, room);
    }
}

// The maps keep their nodes under new keys, which takes no memory.
void Partition::close_gaps(
        const std::vector<idx_t>& gaps, std::vector<HeldVectors::node_type>& room) {
    auto shifted = [&](idx_t id) {
        return id - (std::lower_bound(gaps.begin(), gaps.end(), id) - gaps.begin());
    };
    faiss::InvertedLists& lists = *fields_.invlists;
    TQInvertedLists* own = writable_lists();
    for (size_t list_no = 0; list_no < lists.nlist; list_no++) {
        for (size_t offset = 0, size = lists.list_size(list_no); offset < size; offset++) {
            const idx_t id = shifted(lists.get_single_id(list_no, offset));
            if (own != nullptr) {
                own->lists[list_no].set_id(offset, id);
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
    DirectMap& map = fields_.direct_map;
    auto gap = gaps.begin();
    for (idx_t id = *gap, to = id; !map.no() && to < index.ntotal; id++) {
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
    map.array.resize(std::min(map.array.size(), size_t(index.ntotal)));
    while (!held_.empty()) {
        room.push_back(held_.extract(held_.begin()));
    }
    for (HeldVectors::node_type& node : room) {
        node.key() = shifted(node.key());
        held_.insert(std::move(node));
    }
}

// Returns the lists that hold some entries. Those that are mapped are copied first.
std::vector<uint32_t> Partition::prepare_cuts(
        const std::vector<Place>& places, const std::vector<idx_t>& ids) {
    std::vector<uint32_t> list_nos;
    for (const Place place : places) {
        if (list_nos.empty() || list_nos.back() != place.list_no) {
            list_nos.push_back(place.list_no);
        }
    }
    for (const idx_t id : ids) {
        list_nos.push_back(place_of(id).list_no);
    }
    if (TQInvertedLists* own = writable_lists(); own != nullptr && !list_nos.empty()) {
        own->guests.prepare_to_move(own->lists);
        for (const uint32_t list_no : list_nos) {
            own->lists[list_no].reserve(0);
        }
    }
    return list_nos;
}

void Partition::trim(const std::vector<uint32_t>& list_nos) noexcept {
    TQInvertedLists* own = writable_lists();
    for (size_t i = 0; own != nullptr && i < list_nos.size(); i++) {
        own->lists[list_nos[i]].trim();
    }
    if (own != nullptr) {
        own->guests.trim();
    }
}

void Partition::record_place(idx_t id, Place place) {
    DirectMap& map = fields_.direct_map;
    if (size_t(id) < map.array.size()) {
        map.array[size_t(id)] = place.packed();
    } else if (const auto slot = map.hashtable.find(id); slot != map.hashtable.end()) {
        slot->second = place.packed();
    }
}

// Of an id's two entries, the map follows the one that it has.
void Partition::record_move(idx_t id, Place from, Place to) {
    const auto& table = index.direct_map.hashtable;
    if (const auto slot = table.find(id); slot == table.end() || slot->second == from.packed()) {
        record_place(id, to);
    }
}

// Takes an entry out of its list by moving the last one over it. Its guests go too.
void Partition::cut_entry(Place place) {
    faiss::InvertedLists& lists = *fields_.invlists;
    const size_t last = lists.list_size(place.list_no) - 1;
    const idx_t id = lists.get_single_id(place.list_no, last);
    if (TQInvertedLists* own = writable_lists()) {
        own->guests.evict(place);
        if (place.offset != last) {
            own->guests.follow(Place::at(place.list_no, last), place);
        }
        own->lists[place.list_no].cut(place.offset);
    } else {
        if (place.offset != last) {
            faiss::InvertedLists::ScopedCodes code(&lists, place.list_no, last);
            lists.update_entry(place.list_no, place.offset, id, code.get());
        }
        lists.resize(place.list_no, last);
    }
    if (place.offset != last) {
        record_move(id, Place::at(place.list_no, last), place);
    }
}

// Removes an entry and its held copy. Its id stays in the direct map.
void Partition::remove_entry(Place place) {
    if (!held_.empty()) {
        const CodeList& list = own_lists()->lists[place.list_no];
        if (list.scalars(place.offset).held()) {
            held_.erase(list.id(place.offset));
        }
    }
    cut_entry(place);
    tally_.changes += !cells().empty();
}

} // namespace faiss_tq
