// IndexIVFTQ: removing vectors.
#include <faiss_tq/index/ivf/remove.h>

#include <unordered_set>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/adaptive/upkeep.h>
#include <faiss_tq/index/parallel.h>

namespace faiss_tq {

using faiss::DirectMap;
using faiss::idx_t;

namespace {

Removal plan_removal(const Partition& partition, const faiss::IDSelector& sel) {
    const DirectMap& map = partition.index.direct_map;
    Removal removal;
    const auto* listed = dynamic_cast<const faiss::IDSelectorArray*>(&sel);
    if (listed == nullptr || map.type != DirectMap::Hashtable) {
        removal.places = selected_places(partition, sel);
        return removal;
    }
    std::unordered_set<idx_t> seen;
    for (const idx_t* id = listed->ids; id < listed->ids + listed->n; id++) {
        if (map.hashtable.count(*id) > 0 && seen.insert(*id).second) {
            removal.ids.push_back(*id);
        }
    }
    return removal;
}

} // namespace

std::vector<Place> selected_places(const Partition& partition, const faiss::IDSelector& sel) {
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
    if (direct_map.type == DirectMap::Array) {
        throw faiss::FaissException(
                "remove_ids is not supported with an array direct map; use DirectMap.Hashtable");
    }
    const idx_t before = ntotal;
    if (before > 0) {
        partition_->check_usable();
        partition_->commit(plan_removal(*partition_, sel));
        run_upkeep_if_due(*partition_);
    }
    return size_t(before - ntotal);
}

void IndexIVFTQ::reset() {
    const IndexLock::Writing writing(partition_->lock);
    partition_->commit(Clearing());
}

} // namespace faiss_tq
