#include <faiss_tq/index/ivf/Checkpoint.h>

#include <unordered_set>
#include <utility>

namespace faiss_tq {

Checkpoint::Checkpoint(Partition& partition, size_t appends)
    : partition_(partition),
      all_lists_(!partition.rows() && appends >= partition.index.nlist),
      ntotal_(partition.index.ntotal),
      tally_(partition.tally()) {
    for (size_t list_no = 0; all_lists_ && list_no < partition.index.nlist; list_no++) {
        ends_.push_back(Place::at(list_no, partition.index.invlists->list_size(list_no)));
    }
}

void Checkpoint::commit(Addition addition) {
    const std::vector<faiss::idx_t>& lists = addition.vectors.lists;
    for (size_t i = 0; !all_lists_ && !partition_.rows() && i < lists.size(); i++) {
        if (const auto list_no = size_t(lists[i]); lists[i] >= 0) {
            ends_.push_back(Place::at(list_no, partition_.index.invlists->list_size(list_no)));
        }
    }
    addition.new_slots = &new_rows_;
    partition_.commit(std::move(addition));
}

void Checkpoint::rewind() {
    const IndexIVFTQ& index = partition_.index;
    Removal removal;
    removal.slots = std::move(new_rows_);
    std::unordered_set<uint32_t> seen;
    for (const auto [list_no, end] : ends_) {
        const size_t size = index.invlists->list_size(list_no);
        for (size_t offset = seen.insert(list_no).second ? size : 0; offset-- > end;) {
            removal.slots.push_back(Place::at(list_no, offset).slot());
        }
    }
    removal.unlisted = size_t(index.ntotal - ntotal_) - removal.slots.size();
    partition_.commit(std::move(removal));

    Replacement restored;
    restored.tally = partition_.tally();
    restored.tally->drift = tally_.drift;
    restored.tally->added_since_refresh = tally_.added_since_refresh;
    // An id that came twice has overwritten its earlier place, so the map is built again.
    if (partition_.rows() == nullptr) {
        restored.direct_map.emplace().set_type(
                index.direct_map.type, index.invlists, size_t(ntotal_));
    }
    partition_.commit(std::move(restored));
}

} // namespace faiss_tq
