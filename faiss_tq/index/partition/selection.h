// From a selector to the entries that it picks.
//
// FAISS's own selectors tell their members, so no id is asked about. Short ones are looked up in
// the map of ids, and And, Or, Xor and Not are worked out on bitmaps.
#pragma once

#include <functional>
#include <mutex>
#include <optional>
#include <vector>

#include <faiss/impl/IDSelector.h>

#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/index/partition/SelectorTree.h>

namespace faiss_tq {

/// All entries that a selector picks. It makes no map that the index does not have.
std::vector<Slot> selected_slots(const Partition& partition, const faiss::IDSelector& sel);

/// The same for some ids.
std::vector<Slot> slots_of_ids(const Partition& partition, std::vector<faiss::idx_t> ids);

/** The entries that pass a filter, which a search may score in place of any list. Thread-safe.
 *
 * What it tells depends on neither the queries nor their number. Work is in scanned codes.
 */
class Passing {
 public:
    static bool can_be_found_in(const Partition& partition);

    /// @param probing  the usual work of a search under a filter that this share passes
    Passing(const Partition& partition,
            const faiss::IDSelector& sel,
            const std::function<double(double share)>& probing);

    /// About the work of finding and scoring them all, and whether that is less than probing.
    double work() const {
        return work_;
    }
    bool are_few() const {
        return are_few_;
    }

    /// The first call finds them. Places come in order.
    const std::vector<Slot>& slots() const;

 private:
    const Partition& partition_;
    const faiss::IDSelector& sel_;
    const SelectorTree tree_;
    double work_ = 0;
    bool are_few_ = false;
    std::optional<std::vector<faiss::idx_t>> ids_;
    mutable std::mutex finding_;
    mutable std::optional<std::vector<Slot>> slots_;
};

} // namespace faiss_tq
