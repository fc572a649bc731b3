// IndexIVFTQ: removing vectors.
#include <faiss_tq/index/ivf/remove.h>

#include <string>
#include <unordered_set>

#include <faiss/IndexIDMap.h>
#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/PositionSelector.h>
#include <faiss_tq/index/adaptive/upkeep.h>
#include <faiss_tq/index/freed_memory.h>
#include <faiss_tq/index/parallel.h>

namespace faiss_tq {

using faiss::DirectMap;
using faiss::idx_t;

namespace {

// faiss::IDSelectorArray would walk its array for every entry.
struct IdSet final : faiss::IDSelector {
    std::unordered_set<idx_t> ids;

    bool is_member(idx_t id) const override {
        return ids.count(id) > 0;
    }
};

// Picks the positions that are marked, and makes sure that the ids are positions.
struct MarkedPositions final : faiss::IDSelector {
    std::vector<bool> marked;

    bool is_member(idx_t id) const override {
        if (size_t(id) >= marked.size()) {
            throw faiss::FaissException(
                    "id " + std::to_string(id) + " is no position in an index of " +
                    std::to_string(marked.size()) +
                    " vectors. With positional_ids, and under IDMap or a refinement, ids must come "
                    "from add.");
        }
        return marked[size_t(id)];
    }
};

// These wrappers keep arrays by position, and close the gaps in them.
bool comes_from_wrapper(const faiss::IDSelector& sel) {
    return dynamic_cast<const faiss::IDSelectorTranslated*>(&sel) != nullptr ||
           dynamic_cast<const PositionSelector*>(&sel) != nullptr;
}

Removal removal_by_position(const Partition& partition, const faiss::IDSelector& sel) {
    const auto count = size_t(partition.index.ntotal);
    if (const DirectMap& map = partition.index.direct_map;
        map.type == DirectMap::Array && map.array.size() != count) {
        throw faiss::FaissException("the direct map is out of date; turn it off and on again");
    }
    MarkedPositions positions;
    positions.marked.resize(count);
    const auto* listed = dynamic_cast<const faiss::IDSelectorArray*>(&sel);
    for (size_t i = 0; listed != nullptr && i < listed->n; i++) {
        if (size_t(listed->ids[i]) < count) {
            positions.marked[size_t(listed->ids[i])] = true;
        }
    }
    Removal removal;
    for (size_t id = 0; id < count; id++) {
        if (listed ? positions.marked[id] : sel.is_member(idx_t(id))) {
            positions.marked[id] = true;
            removal.gaps.push_back(idx_t(id));
        }
    }
    removal.places = selected_places(partition, positions);
    std::vector<bool> seen(count);
    const faiss::InvertedLists* lists = partition.index.invlists;
    for (size_t list_no = 0; list_no < lists->nlist; list_no++) {
        faiss::InvertedLists::ScopedIds ids(lists, list_no);
        for (size_t offset = lists->list_size(list_no); offset-- > 0;) {
            if (seen[size_t(ids[offset])]) {
                throw faiss::FaissException(
                        "id " + std::to_string(ids[offset]) +
                        " is in the index twice, so its ids are no positions. Turn positional_ids "
                        "on before the first removal.");
            }
            seen[size_t(ids[offset])] = true;
        }
    }
    removal.unlisted = removal.gaps.size() - removal.places.size();
    return removal;
}

Removal removal_by_id(const Partition& partition, const faiss::IDSelector& sel) {
    const DirectMap& map = partition.index.direct_map;
    const auto* listed = dynamic_cast<const faiss::IDSelectorArray*>(&sel);
    Removal removal;
    IdSet wanted;
    for (size_t i = 0; listed != nullptr && i < listed->n; i++) {
        if (wanted.ids.insert(listed->ids[i]).second && map.hashtable.count(listed->ids[i]) > 0) {
            removal.ids.push_back(listed->ids[i]);
        }
    }
    if (listed == nullptr || partition.may_repeat_ids()) {
        removal.ids.clear();
        removal.places = selected_places(partition, listed ? wanted : sel);
    }
    return removal;
}

} // namespace

Removal removal_of_repeats(const Partition& partition, size_t n, const idx_t* ids) {
    IdSet wanted;
    wanted.ids.insert(ids, ids + n);
    Removal removal;
    for (const Place place : selected_places(partition, wanted)) {
        const idx_t id = partition.index.invlists->get_single_id(place.list_no, place.offset);
        if (partition.place_of(id).packed() != place.packed()) {
            removal.places.push_back(place);
        }
    }
    removal.keeps_ids = true;
    return removal;
}

std::vector<Place> selected_places(const Partition& partition, const faiss::IDSelector& sel) {
    if (const auto* listed = dynamic_cast<const faiss::IDSelectorArray*>(&sel)) {
        IdSet wanted;
        wanted.ids.insert(listed->ids, listed->ids + listed->n);
        return selected_places(partition, wanted);
    }
    constexpr size_t kSlice = 16;
    const faiss::InvertedLists* lists = partition.index.invlists;
    std::vector<std::vector<Place>> slices((lists->nlist + kSlice - 1) / kSlice);
    parallel_slices(lists->nlist, kSlice, [&](size_t first, size_t count) {
        for (size_t list_no = first; list_no < first + count; list_no++) {
            faiss::InvertedLists::ScopedIds ids(lists, list_no);
            for (size_t offset = lists->list_size(list_no); offset-- > 0;) {
                if (sel.is_member(ids[offset])) {
                    slices[first / kSlice].push_back(Place::at(list_no, offset));
                }
            }
        }
    });
    std::vector<Place> places;
    for (const std::vector<Place>& slice : slices) {
        places.insert(places.end(), slice.begin(), slice.end());
    }
    return places;
}

size_t IndexIVFTQ::remove_ids(const faiss::IDSelector& sel) {
    const IndexLock::Writing writing(partition_->lock);
    const bool by_position = positional_ids || comes_from_wrapper(sel);
    if (direct_map.type == DirectMap::Array && !by_position) {
        throw faiss::FaissException(
                "remove_ids is not supported with an array direct map; use DirectMap.Hashtable, or "
                "positional_ids");
    }
    const idx_t before = ntotal;
    if (before == 0) {
        return 0;
    }
    partition_->check_usable();
    if (by_position) {
        // Upkeep waits for the next add: if it threw, the caller would not close its own gaps.
        partition_->commit(removal_by_position(*partition_, sel));
    } else {
        partition_->commit(removal_by_id(*partition_, sel));
        run_upkeep_if_due(*partition_);
    }
    partition_->calibration.keep_fresh(*partition_);
    return size_t(before - ntotal);
}

void IndexIVFTQ::reset() {
    const IndexLock::Writing writing(partition_->lock);
    const size_t bytes = partition_->rough_bytes();
    partition_->commit(Clearing());
    return_freed_memory(bytes);
}

} // namespace faiss_tq
