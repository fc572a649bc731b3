// Changes to single entries that keep the direct map, the held copies and the cells' counts in
// step with the lists. The caller is committing, and keeps `ntotal` itself.
#pragma once

#include <utility>
#include <vector>

#include <faiss_tq/index/IndexIVFTQ.h>

namespace faiss_tq {

/// The list and offset of an id, by the direct map. Throws if there is no map, or no such id.
std::pair<size_t, size_t> place_of(const IndexIVFTQ& index, faiss::idx_t id);

/// Records in the direct map where an id now is. An array map must have a slot for it.
void record_place(IndexIVFTQ& index, faiss::idx_t id, size_t list_no, size_t offset);

/// Takes an entry out of its list by moving the last one over it. The entry's id stays in the
/// direct map, and its copy stays held.
void cut_entry(IndexIVFTQ& index, size_t list_no, size_t offset);

/// Removes an entry and all that refers to it.
void remove_entry(IndexIVFTQ& index, size_t list_no, size_t offset);

/// Removes the entries that a selector picks, and returns how many. The caller is writing: this
/// looks for them while searches go on, and then commits. It also lowers `ntotal`.
size_t remove_selected(IndexIVFTQ& index, const faiss::IDSelector& sel);

/// The state of an index before some appends, so that they can be taken back.
class AppendLog {
 public:
    /// `appends` is how many are to come.
    AppendLog(IndexIVFTQ& index, size_t appends);

    /// Call before appending to these lists.
    void note(const std::vector<faiss::idx_t>& lists);

    /// Cuts the lists back, unless entries have moved since; then restores the rest.
    void undo(bool entries_moved = false);

 private:
    IndexIVFTQ& index_;
    const bool all_lists_;
    const faiss::idx_t ntotal_;
    const Drift drift_;
    const size_t added_since_refresh_;
    std::vector<std::pair<size_t, size_t>> sizes_;
};

} // namespace faiss_tq
