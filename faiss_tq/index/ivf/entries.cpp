#include <faiss_tq/index/ivf/entries.h>

#include <string>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/parallel.h>

namespace faiss_tq {

using faiss::DirectMap;
using faiss::idx_t;

namespace {

void release_copy(IndexIVFTQ& index, size_t list_no, size_t offset) {
    if (!index.adaptation.held.empty()) {
        const CodeList& list = index.own_lists()->lists[list_no];
        if (list.scalars(offset).held()) {
            index.adaptation.held.erase(list.id(offset));
        }
    }
}

} // namespace

std::pair<size_t, size_t> place_of(const IndexIVFTQ& index, idx_t id) {
    const DirectMap& map = index.direct_map;
    if (map.no()) {
        throw faiss::FaissException("direct map not initialized; call make_direct_map");
    }
    idx_t place = -1;
    if (size_t(id) < map.array.size()) {
        place = map.array[size_t(id)];
    } else if (const auto slot = map.hashtable.find(id); slot != map.hashtable.end()) {
        place = slot->second;
    }
    if (place < 0) {
        throw faiss::FaissException("id " + std::to_string(id) + " is not found in the index");
    }
    const size_t list_no = faiss::lo_listno(uint64_t(place)),
                 offset = faiss::lo_offset(uint64_t(place));
    if (list_no >= index.nlist || offset >= index.invlists->list_size(list_no) ||
        index.invlists->get_single_id(list_no, offset) != id) {
        throw faiss::FaissException(
                "the direct map is out of date, as the lists were changed directly; turn it off "
                "and on again");
    }
    return {list_no, offset};
}

void record_place(IndexIVFTQ& index, idx_t id, size_t list_no, size_t offset) {
    DirectMap& map = index.direct_map;
    const auto place = idx_t(faiss::lo_build(list_no, offset));
    if (map.type == DirectMap::Array) {
        map.array.at(size_t(id)) = place;
    } else if (map.type == DirectMap::Hashtable) {
        map.hashtable[id] = place;
    }
}

void cut_entry(IndexIVFTQ& index, size_t list_no, size_t offset) {
    faiss::InvertedLists& lists = *index.invlists;
    const size_t last = lists.list_size(list_no) - 1;
    if (offset != last) {
        const idx_t id = lists.get_single_id(list_no, last);
        if (TQInvertedLists* own = index.own_lists()) {
            own->lists[list_no].copy(last, offset);
        } else {
            lists.update_entry(
                    list_no, offset, id,
                    faiss::InvertedLists::ScopedCodes(&lists, list_no, last).get());
        }
        record_place(index, id, list_no, offset);
    }
    lists.resize(list_no, last);
}

void remove_entry(IndexIVFTQ& index, size_t list_no, size_t offset) {
    const idx_t id = index.invlists->get_single_id(list_no, offset);
    release_copy(index, list_no, offset);
    cut_entry(index, list_no, offset);
    // If the id was added twice, the map may point to its other entry.
    auto& table = index.direct_map.hashtable;
    if (const auto slot = table.find(id); slot != table.end()) {
        const size_t at_list = faiss::lo_listno(uint64_t(slot->second));
        const size_t at = faiss::lo_offset(uint64_t(slot->second));
        if (at >= index.invlists->list_size(at_list) ||
            index.invlists->get_single_id(at_list, at) != id) {
            table.erase(slot);
        }
    }
    if (index.adaptive) {
        index.adaptation.changes++;
    }
}

size_t remove_selected(IndexIVFTQ& index, const faiss::IDSelector& sel) {
    std::vector<std::vector<uint32_t>> picked(index.nlist);
    parallel_slices(index.nlist, 16, [&](size_t first, size_t count) {
        for (size_t list_no = first; list_no < first + count; list_no++) {
            faiss::InvertedLists::ScopedIds ids(index.invlists, list_no);
            // From the end, so that a removal never moves an entry that is still to go.
            for (size_t offset = index.invlists->list_size(list_no); offset-- > 0;) {
                if (sel.is_member(ids[offset])) {
                    picked[list_no].push_back(uint32_t(offset));
                }
            }
        }
    });
    const IndexLock::Committing committing(index.lock);
    const idx_t before = index.ntotal;
    for (size_t list_no = 0; list_no < index.nlist; list_no++) {
        for (const uint32_t offset : picked[list_no]) {
            remove_entry(index, list_no, offset);
            index.ntotal--;
        }
    }
    return size_t(before - index.ntotal);
}

AppendLog::AppendLog(IndexIVFTQ& index, size_t appends)
    : index_(index),
      all_lists_(appends >= index.nlist),
      ntotal_(index.ntotal),
      drift_(index.drift),
      added_since_refresh_(index.added_since_refresh) {
    for (size_t list_no = 0; all_lists_ && list_no < index.nlist; list_no++) {
        sizes_.emplace_back(list_no, index.invlists->list_size(list_no));
    }
}

void AppendLog::note(const std::vector<idx_t>& lists) {
    for (size_t i = 0; !all_lists_ && i < lists.size(); i++) {
        if (lists[i] >= 0) {
            sizes_.emplace_back(size_t(lists[i]), index_.invlists->list_size(size_t(lists[i])));
        }
    }
}

void AppendLog::undo(bool entries_moved) {
    const IndexLock::Committing committing(index_.lock);
    for (size_t i = 0; !entries_moved && i < sizes_.size(); i++) {
        const auto [list_no, size] = sizes_[i];
        const size_t grown = index_.invlists->list_size(list_no);
        for (size_t offset = size; offset < grown; offset++) {
            release_copy(index_, list_no, offset);
        }
        if (grown > size) {
            index_.invlists->resize(list_no, size);
        }
    }
    index_.ntotal = ntotal_;
    index_.drift = drift_;
    index_.added_since_refresh = added_since_refresh_;
    // An id that came twice has overwritten its earlier place, so the map is built again.
    const DirectMap::Type type = index_.direct_map.type;
    index_.direct_map.set_type(DirectMap::NoMap, index_.invlists, 0);
    index_.direct_map.set_type(type, index_.invlists, size_t(ntotal_));
}

} // namespace faiss_tq
