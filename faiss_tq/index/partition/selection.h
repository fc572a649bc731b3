// From a selector to the entries that it picks.
//
// FAISS's own selectors tell their members, so no id is asked about. Short ones are looked up in
// the map of ids, and And, Or, Xor and Not are worked out on bitmaps.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include <faiss/impl/IDSelector.h>

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// All entries that a selector picks. It makes no map that the index does not have.
std::vector<Slot> selected_slots(const Partition& partition, const faiss::IDSelector& sel);

/// The same for some ids.
std::vector<Slot> slots_of_ids(const Partition& partition, std::vector<faiss::idx_t> ids);

/** The entries that pass a filter, if finding and scoring just those is less work than probing on.
 *
 * The choice depends on neither the queries nor their number. Places come in order.
 * @param probing  the work, in scanned codes, of a search under a filter that this share passes
 */
std::optional<std::vector<Slot>> few_passing(
        const Partition& partition,
        const faiss::IDSelector& sel,
        const std::function<double(double share)>& probing);

} // namespace faiss_tq
