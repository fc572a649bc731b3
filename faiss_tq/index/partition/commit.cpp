// Partition: writing. Here alone the lists, the direct map, the held copies and the counts change,
// and so here they are kept in step.
#include <algorithm>
#include <numeric>
#include <tuple>
#include <utility>

#include <faiss/clone_index.h>

#include <faiss_tq/index/parallel.h>
#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

using faiss::DirectMap;
using faiss::idx_t;

namespace {

// Slots for a hashtable map's new ids, which it can then take in without asking for memory.
std::unordered_map<idx_t, idx_t> reserve_places(DirectMap& map, const Addition& addition) {
    std::unordered_map<idx_t, idx_t> slots;
    const size_t n = addition.ids.size();
    if (map.type == DirectMap::Array && map.array.size() + n > map.array.capacity()) {
        map.array.reserve(2 * map.array.size() + n);
    } else if (map.type == DirectMap::Hashtable) {
        for (size_t i = 0; i < n; i++) {
            if (addition.rows.lists[i] >= 0) {
                slots.emplace(addition.ids[i], -1);
            }
        }
        if (map.hashtable.size() + n >= map.hashtable.bucket_count()) {
            map.hashtable.reserve(2 * map.hashtable.size() + n);
        }
    }
    return slots;
}

template <class T>
void exchange_if_given(T& ours, std::optional<T>& given) {
    if (given) {
        std::swap(ours, *given);
    }
}

} // namespace

// What a change displaces ends up in it, and is freed after the searches have resumed.
void Partition::commit(Change change) {
    const IndexLock::Committing committing(lock);
    std::visit([&](auto& kind) { apply(kind); }, change);
}

void Partition::apply(Addition& addition) {
    const Rows& rows = addition.rows;
    if (TQInvertedLists* own = writable_lists()) {
        reserve_appends(own->lists, rows.lists);
    }
    if (addition.replaces) {
        replace_rows(addition);
    } else {
        append_rows(addition);
        fields_.ntotal += idx_t(rows.size());
        fields_.is_trained = true;
        tally_.added_since_refresh += rows.residuals.size();
    }
    tally_.drift.observe(
            std::accumulate(rows.residuals.begin(), rows.residuals.end(), 0.0),
            rows.residuals.size());
}

void Partition::append_rows(Addition& addition) {
    const Rows& rows = addition.rows;
    const size_t n = rows.size();
    DirectMap& map = fields_.direct_map;
    auto slots = reserve_places(map, addition);
    std::vector<idx_t> offsets(n, -1);

    for (size_t i = 0; !cells().empty() && i < n; i++) {
        welcome(addition, i);
    }
    // Each thread takes its own lists, so their order does not depend on the thread count.
    const size_t shares = n >= 1024 && own_lists() ? thread_count() : 1;
    try {
        parallel_slices(shares, 1, [&](size_t share, size_t) {
            for (size_t i = 0; i < n; i++) {
                const idx_t list_no = rows.lists[i];
                if (list_no >= 0 && size_t(list_no) * shares / index.nlist == share) {
                    offsets[i] = idx_t(index.invlists->add_entry(
                            size_t(list_no), addition.ids[i], &rows.codes[i * index.code_size],
                            addition.inverted_list_context));
                }
            }
        });
    } catch (...) {
        // Lists of another kind cannot reserve, and may refuse at any row.
        for (size_t i = n; i-- > 0;) {
            if (offsets[i] >= 0) {
                index.invlists->resize(size_t(rows.lists[i]), size_t(offsets[i]));
            }
        }
        throw;
    }
    map.hashtable.merge(slots);
    for (size_t i = 0; !map.no() && i < n; i++) {
        map.add_single_id(addition.ids[i], rows.lists[i], size_t(offsets[i]));
    }
}

void Partition::replace_rows(Addition& addition) {
    const std::vector<uint32_t> shrinking = prepare_cuts({}, addition.ids);
    for (size_t i = 0; i < addition.ids.size(); i++) {
        const idx_t id = addition.ids[i];
        const auto list_no = size_t(addition.rows.lists[i]);
        remove_entry(place_of(id));
        if (!cells().empty()) {
            welcome(addition, i);
        }
        const uint8_t* code = &addition.rows.codes[i * index.code_size];
        record_place(id, Place::at(list_no, index.invlists->add_entry(list_no, id, code)));
    }
    trim(shrinking);
}

// Counts a row towards its cell and keeps its copy, or unmarks its code if the copy has no room.
void Partition::welcome(Addition& addition, size_t row) noexcept {
    Rows& rows = addition.rows;
    if (rows.lists[row] < 0) {
        return;
    }
    CellState& cell = writable_lists()->cells[size_t(rows.lists[row])];
    cell.arrivals++;
    cell.changes++;
    tally_.changes++;
    auto keep_copy = [&] {
        try {
            return held_.size() < held_capacity(codec.layout) &&
                   held_.try_emplace(addition.ids[row], std::move(rows.copies[row])).second;
        } catch (const std::bad_alloc&) {
            return false;
        }
    };
    if (!rows.copies[row].empty() && !keep_copy()) {
        uint8_t* code = &rows.codes[row * index.code_size];
        CodeScalars scalars = codec.layout.scalars(code);
        scalars.set_form(CodeScalars::kFitted);
        codec.layout.set_scalars(code, scalars);
    }
}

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
    TQInvertedLists* own = writable_lists();
    for (size_t i = 0; own != nullptr && i < list_nos.size(); i++) {
        own->lists[list_nos[i]].reserve(0);
    }
    return list_nos;
}

void Partition::trim(const std::vector<uint32_t>& list_nos) noexcept {
    TQInvertedLists* own = writable_lists();
    for (size_t i = 0; own != nullptr && i < list_nos.size(); i++) {
        own->lists[list_nos[i]].trim();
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

// Takes an entry out of its list by moving the last one over it.
void Partition::cut_entry(Place place) {
    faiss::InvertedLists& lists = *fields_.invlists;
    const size_t last = lists.list_size(place.list_no) - 1;
    const idx_t id = lists.get_single_id(place.list_no, last);
    if (TQInvertedLists* own = writable_lists()) {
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

void Partition::apply(Reshape& reshape) {
    TQInvertedLists& own = *writable_lists();
    try {
        std::vector<idx_t> targets;
        for (size_t list_no = 0; list_no < reshape.departures.size(); list_no++) {
            for (const uint32_t target : reshape.departures[list_no].targets) {
                own.lists[list_no].reserve(0);
                targets.push_back(target == list_no ? -1 : idx_t(target));
            }
        }
        while (own.lists.size() < own.nlist + reshape.opened) {
            own.lists.emplace_back(own.pool);
        }
        reserve_appends(own.lists, targets);
        if (!reshape.centroids.empty()) {
            replace_centroids(reshape.centroids);
        }
    } catch (...) {
        own.lists.erase(own.lists.begin() + std::ptrdiff_t(own.nlist), own.lists.end());
        throw;
    }
    move_entries(reshape.departures);

    double spread = 0, measured = 0;
    for (size_t list_no = 0; list_no < reshape.order.size(); list_no++) {
        CodeList& list = own.lists[list_no];
        if (reshape.order[list_no] != list_no) {
            list = std::move(own.lists[reshape.order[list_no]]);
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
    own.cells.swap(reshape.cells);

    if (reshape.release) {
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
    for (size_t list_no = 0; list_no < departures.size(); list_no++) {
        const Departures& leaving = departures[list_no];
        for (size_t i = 0; i < leaving.offsets.size(); i++) {
            const idx_t id = lists[list_no].id(leaving.offsets[i]);
            const uint8_t* code = &leaving.codes[i * index.code_size];
            CodeList& target = lists[leaving.targets[i]];
            if (leaving.targets[i] == list_no) {
                target.set(leaving.offsets[i], id, code);
            } else {
                record_move(
                        id, Place::at(list_no, leaving.offsets[i]),
                        Place::at(leaving.targets[i], target.size()));
                target.append(id, code);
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

// Gives a flat quantizer new centroids, on a private copy if it is not ours.
void Partition::replace_centroids(const std::vector<float>& centroids) {
    if (!index.own_fields) {
        fields_.quantizer = faiss::clone_index(index.quantizer);
        fields_.own_fields = true;
    }
    faiss::Index& quantizer = *fields_.quantizer;
    const idx_t old_count = quantizer.ntotal;
    std::vector<float> old(size_t(old_count) * codec.layout.d);
    if (old_count > 0) {
        quantizer.reconstruct_n(0, old_count, old.data());
    }
    quantizer.reset();
    try {
        quantizer.add(idx_t(centroids.size() / codec.layout.d), centroids.data());
    } catch (...) {
        // A flat index keeps its capacity, so this cannot run out of memory.
        quantizer.add(old_count, old.data());
        throw;
    }
    centroids_.clear();
}

void Partition::apply(Replacement& replacement) {
    if (replacement.centroids) {
        replace_centroids(*replacement.centroids);
    } else if (replacement.quantizer) {
        replaced_quantizer_.reset(index.own_fields ? index.quantizer : nullptr);
        fields_.quantizer = replacement.quantizer.release();
        fields_.own_fields = true;
        centroids_.clear();
    }
    if (replacement.contents) {
        writable_lists()->swap(*replacement.contents);
    }
    if (replacement.invlists && replacement.invlists->first != index.invlists) {
        delete (index.own_invlists ? index.invlists : nullptr);
        std::tie(fields_.invlists, fields_.own_invlists) = *replacement.invlists;
    }
    if (replacement.cells) {
        writable_lists()->cells.swap(*replacement.cells);
    }
    exchange_if_given(fields_.nlist, replacement.nlist);
    exchange_if_given(fields_.ntotal, replacement.ntotal);
    exchange_if_given(fields_.direct_map, replacement.direct_map);
    exchange_if_given(held_, replacement.held);
    exchange_if_given(tally_, replacement.tally);
}

void Partition::apply(Training& training) {
    if (!has_centroids()) {
        try {
            training.fill_quantizer();
        } catch (...) {
            // An interrupted k-means leaves nlist half-trained centroids, which would pass as
            // trained.
            if (has_centroids() && index.quantizer_trains_alone != 1) {
                fields_.quantizer->reset();
            }
            throw;
        }
        centroids_.clear();
        if (TQInvertedLists* own = writable_lists()) {
            own->cells.clear();
        }
    }
    fields_.is_trained = true;
}

void Partition::apply(Clearing& clearing) {
    if (index.invlists != nullptr) {
        fields_.invlists->reset();
    }
    if (TQInvertedLists* own = writable_lists()) {
        own->cells.clear();
    }
    fields_.direct_map.array.swap(clearing.displaced_map.array);
    fields_.direct_map.hashtable.swap(clearing.displaced_map.hashtable);
    fields_.ntotal = 0;
    held_.swap(clearing.displaced_copies);
    tally_.changes = tally_.added_since_refresh = 0;
    tally_.drift.recent = tally_.drift.recent_count = 0;
}

} // namespace faiss_tq
