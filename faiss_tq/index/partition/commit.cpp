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
    if (TQInvertedLists* own = writable_lists()) {
        own->drop_id_table();
    }
    std::visit([&](auto& kind) { apply(kind); }, change);
}

void Partition::apply(Addition& addition) {
    const Rows& rows = addition.rows;
    if (TQInvertedLists* own = writable_lists()) {
        if (addition.replaces) {
            own->guests.prepare_to_move(own->lists);
        }
        reserve_appends(own->lists, rows.lists);
        own->guests.reserve(rows.guests, own->lists, rows.lists);
    }
    if (addition.replaces) {
        replace_rows(addition);
    } else {
        append_rows(addition);
        fields_.ntotal += idx_t(rows.size());
        fields_.is_trained = true;
        tally_.added_since_refresh += rows.residuals.size();
    }
    calibration.note(*this, rows.size(), 0);
    tally_.drift.observe(
            std::accumulate(rows.residuals.begin(), rows.residuals.end(), 0.0),
            rows.residuals.size());
}

// Returns the row's offset in its list.
size_t Partition::append_entry(const Addition& addition, size_t row) {
    const auto list_no = size_t(addition.rows.lists[row]);
    const uint8_t* code = &addition.rows.codes[row * index.code_size];
    TQInvertedLists* own = writable_lists();
    if (own == nullptr) {
        return index.invlists->add_entry(
                list_no, addition.ids[row], code, addition.inverted_list_context);
    }
    own->lists[list_no].append(addition.ids[row], code);
    return own->lists[list_no].size() - 1;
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
                    offsets[i] = idx_t(append_entry(addition, i));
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
    for (size_t i = 0; rows.guests.width > 0 && i < n; i++) {
        writable_lists()->guests.admit(
                Place::at(uint64_t(rows.lists[i]), uint64_t(offsets[i])), rows.guests, i);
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
        const Place place = Place::at(list_no, append_entry(addition, i));
        record_place(id, place);
        if (addition.rows.guests.width > 0) {
            writable_lists()->guests.admit(place, addition.rows.guests, i);
        }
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
        calibration.forget();
    }
    if (replacement.cells) {
        writable_lists()->cells.swap(*replacement.cells);
        writable_lists()->codec = index.codec;
    }
    for (size_t list_no = 0; list_no < replacement.migrants.size(); list_no++) {
        writable_lists()->lists[list_no].swap_migrants(replacement.migrants[list_no]);
    }
    if (replacement.guests) {
        std::swap(writable_lists()->guests, *replacement.guests);
        writable_lists()->guests_are_stale = false;
    }
    if (replacement.contents || replacement.guests) {
        calibration.outdate();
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
    calibration.forget();
    held_.swap(clearing.displaced_copies);
    tally_.changes = tally_.added_since_refresh = 0;
    tally_.drift.recent = tally_.drift.recent_count = 0;
}

} // namespace faiss_tq
