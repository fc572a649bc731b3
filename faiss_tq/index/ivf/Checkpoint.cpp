#include <faiss_tq/index/ivf/Checkpoint.h>

#include <unordered_set>
#include <utility>

namespace faiss_tq {

Checkpoint::Checkpoint(Partition& partition, size_t appends)
    : partition_(partition),
      all_lists_(appends >= partition.index.nlist),
      ntotal_(partition.index.ntotal),
      tally_(partition.tally()) {
    for (size_t list_no = 0; all_lists_ && list_no < partition.index.nlist; list_no++) {
        ends_.push_back(Place::at(list_no, partition.index.invlists->list_size(list_no)));
    }
}

void Checkpoint::commit(Addition addition) {
    for (size_t i = 0; !all_lists_ && i < addition.rows.size(); i++) {
        if (const auto list_no = size_t(addition.rows.lists[i]); addition.rows.lists[i] >= 0) {
            ends_.push_back(Place::at(list_no, partition_.index.invlists->list_size(list_no)));
        }
    }
    partition_.commit(std::move(addition));
}

std::vector<Place> Checkpoint::appended() const {
    std::vector<Place> places;
    std::unordered_set<uint32_t> seen;
    for (const auto [list_no, end] : ends_) {
        const size_t size = partition_.index.invlists->list_size(list_no);
        for (size_t offset = seen.insert(list_no).second ? size : 0; offset-- > end;) {
            places.push_back(Place::at(list_no, offset));
        }
    }
    return places;
}

void Checkpoint::rewind(std::vector<Place> places) {
    const IndexIVFTQ& index = partition_.index;
    Removal removal;
    removal.unlisted = size_t(index.ntotal - ntotal_) - places.size();
    removal.places = std::move(places);
    partition_.commit(std::move(removal));

    Replacement restored;
    restored.tally = partition_.tally();
    restored.tally->drift = tally_.drift;
    restored.tally->added_since_refresh = tally_.added_since_refresh;
    // An id that came twice has overwritten its earlier place, so the map is built again.
    restored.direct_map.emplace().set_type(index.direct_map.type, index.invlists, size_t(ntotal_));
    partition_.commit(std::move(restored));
}

} // namespace faiss_tq
