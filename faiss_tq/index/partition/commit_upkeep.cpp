// The part of `Partition::commit` that moves entries and guests between lists.
#include <algorithm>

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

using faiss::idx_t;

void Partition::apply(Reshape& reshape) {
    TQInvertedLists& own = *writable_lists();
    own.guests.prepare_to_move(own.lists);
    try {
        std::vector<idx_t> targets;
        std::vector<size_t> migrants(own.nlist + reshape.opened);
        for (size_t list_no = 0; list_no < reshape.departures.size(); list_no++) {
            const Departures& leaving = reshape.departures[list_no];
            for (size_t i = 0; i < leaving.targets.size(); i++) {
                own.lists[list_no].reserve(0);
                targets.push_back(leaving.targets[i] == list_no ? -1 : idx_t(leaving.targets[i]));
                migrants[leaving.targets[i]] += bool(leaving.anchors[i]);
            }
        }
        while (own.lists.size() < own.nlist + reshape.opened) {
            own.lists.emplace_back(own.pool);
        }
        reserve_appends(own.lists, targets);
        for (size_t list_no = 0; list_no < migrants.size(); list_no++) {
            if (migrants[list_no] > 0) {
                own.lists[list_no].reserve_migrants(migrants[list_no]);
            }
        }
        own.guests.resize(own.lists.size());
        own.guests.reserve({}, own.lists, targets);
        if (!reshape.centroids.empty()) {
            replace_centroids(reshape.centroids);
        }
    } catch (...) {
        own.lists.erase(own.lists.begin() + std::ptrdiff_t(own.nlist), own.lists.end());
        own.guests.resize(own.nlist);
        throw;
    }
    for (const size_t list_no : reshape.vacated) {
        own.guests.vacate(list_no);
    }
    move_entries(reshape.departures);

    double spread = 0, measured = 0;
    for (size_t list_no = 0; list_no < reshape.order.size(); list_no++) {
        CodeList& list = own.lists[list_no];
        if (reshape.order[list_no] != list_no) {
            list = std::move(own.lists[reshape.order[list_no]]);
            own.guests.renumber(reshape.order[list_no], list_no);
            for (size_t offset = 0; !index.direct_map.no() && offset < list.size(); offset++) {
                record_move(
                        list.id(offset), Place::at(reshape.order[list_no], offset),
                        Place::at(list_no, offset));
            }
        }
        list.trim();
        CellState& cell = reshape.cells[list_no];
        cell.peak = std::max(cell.peak, uint32_t(list.size()));
        spread += double(cell.spread) * double(list.size());
        measured += cell.spread > 0 ? double(list.size()) : 0;
    }
    fields_.nlist = own.nlist = reshape.order.size();
    own.lists.erase(own.lists.begin() + std::ptrdiff_t(own.nlist), own.lists.end());
    own.guests.resize(own.nlist);
    own.guests.trim();
    own.cells.swap(reshape.cells);

    if (reshape.release) {
        if (tally_.holds_all_exactly) {
            calibration.outdate();
        }
        held_ = {};
        tally_.holds_all_exactly = false;
        tally_.drift.recent_count = 0; // the recent misfits fit now
    }
    tally_.changes = 0;
    // The partition is always being trained, so its baseline is its present fit.
    if (2 * measured > double(index.ntotal)) {
        tally_.drift.baseline = spread / measured;
        tally_.drift.baseline_count = Drift::kWindow;
    }
}

// Appends come first: they leave every offset that is still to be read as it is.
void Partition::move_entries(const std::vector<Departures>& departures) {
    std::vector<CodeList>& lists = writable_lists()->lists;
    const size_t sign_size = codec.layout.of_signs().code_size;
    for (size_t list_no = 0; list_no < departures.size(); list_no++) {
        const Departures& leaving = departures[list_no];
        for (size_t i = 0; i < leaving.offsets.size(); i++) {
            const idx_t id = lists[list_no].id(leaving.offsets[i]);
            const uint8_t* row = &leaving.rows[i * index.code_size];
            CodeList& target = lists[leaving.targets[i]];
            const bool stays = leaving.targets[i] == list_no;
            const Place from = Place::at(list_no, leaving.offsets[i]);
            const Place to = stays ? from : Place::at(leaving.targets[i], target.size());
            if (stays) {
                target.set(to.offset, id, row);
            } else {
                record_move(id, from, to);
                target.append(id, row);
            }
            if (leaving.anchors[i]) {
                target.set_origin(to.offset, {&leaving.anchors[i], &leaving.signs[i * sign_size]});
            }
        }
    }
    for (size_t list_no = 0; list_no < departures.size(); list_no++) {
        const Departures& leaving = departures[list_no];
        for (size_t i = leaving.offsets.size(); i-- > 0;) {
            if (leaving.targets[i] != list_no) {
                cut_entry(Place::at(list_no, leaving.offsets[i]));
            }
        }
    }
}

void Partition::apply(Rehousing& rehousing) {
    TQInvertedLists& own = *writable_lists();
    own.guests.prepare_to_move(own.lists);
    own.guests.reserve(rehousing.guests, own.lists, {});
    for (size_t i = 0; i < rehousing.homes.size(); i++) {
        own.guests.evict(rehousing.homes[i]);
        own.guests.admit(rehousing.homes[i], rehousing.guests, i);
    }
    own.guests.trim();
}

} // namespace faiss_tq
