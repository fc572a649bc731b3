// Partition: writing. Here alone the lists, the maps and the counts change, and so here they are
// kept in step.
#include <algorithm>
#include <numeric>
#include <tuple>
#include <utility>

#include <faiss/clone_index.h>

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

using faiss::DirectMap;
using faiss::idx_t;

namespace {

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
    const bool sets_map =
            std::holds_alternative<Replacement>(change) && std::get<Replacement>(change).direct_map;
    std::visit([&](auto& kind) { apply(kind); }, change);
    if (rows() != nullptr) {
        writable_lists()->viewed_list_ = SIZE_MAX;
        // Rows have their own map. FAISS's shows it only from when it is set until the next change.
        if (DirectMap& map = fields_.direct_map;
            !sets_map && map.array.size() + map.hashtable.size() > 0) {
            map.array = std::vector<idx_t>();
            map.hashtable = std::unordered_map<idx_t, idx_t>();
        }
    }
}

void Partition::apply(Addition& addition) {
    const Encoded& vectors = addition.vectors;
    if (rows() != nullptr) {
        add_rows(addition);
    } else if (addition.replaces) {
        replace_codes(addition);
    } else {
        append_codes(addition);
    }
    fields_.ntotal += idx_t(vectors.size());
    fields_.is_trained = true;
    tally_.added_since_refresh += addition.replaces ? 0 : vectors.residuals.size();
    calibration.note(*this, vectors.size(), 0);
    tally_.drift.observe(
            std::accumulate(vectors.residuals.begin(), vectors.residuals.end(), 0.0),
            vectors.residuals.size());
}

void Partition::add_rows(Addition& addition) {
    TQInvertedLists& own = *writable_lists();
    std::vector<Slot> leaving;
    for (size_t i = 0; addition.replaces && i < addition.ids.size(); i++) {
        find(addition.ids[i], leaving);
    }
    own.rows_->replace(leaving, addition.vectors.posted, addition.ids.data(), addition.new_slots);
    fields_.ntotal -= idx_t(leaving.size());
    if (own.states_.empty()) {
        return;
    }
    for (const idx_t list_no : addition.vectors.lists) {
        if (list_no >= 0) {
            ListState& state = own.states_[size_t(list_no)];
            state.arrivals++;
            state.unfollowed++;
            state.changes++;
            state.ever_filled = true;
        }
    }
    for (const auto& [list_no, streak] : addition.vectors.streaks) {
        own.states_[size_t(list_no)].streak = streak;
    }
    tally_.arrivals += addition.ids.size();
    tally_.changes += addition.ids.size() + leaving.size();
}

void Partition::apply(Removal& removal) {
    if (rows() != nullptr) {
        writable_lists()->rows_->remove(removal.slots, removal.gaps);
        tally_.changes += states().empty() ? 0 : removal.slots.size();
    } else {
        remove_codes(removal);
    }
    fields_.ntotal -= idx_t(removal.slots.size() + removal.unlisted);
    calibration.note(*this, 0, removal.slots.size());
}

void Partition::apply(Reshape& reshape) {
    TQInvertedLists& own = *writable_lists();
    own.rows_->regroup(reshape.moves, [&] {
        if (reshape.rotated) {
            replace_centroids(reshape.centroids);
            centroids_.set(std::move(reshape.rotated));
        }
    });
    fields_.nlist = own.nlist = rows()->lists().size();
    if (!reshape.states.empty()) {
        own.states_.swap(reshape.states);
    }
    if (tally_.holds_all_exactly && reshape.tally && !reshape.tally->holds_all_exactly) {
        calibration.outdate();
    }
    calibration.note(*this, 0, 2 * reshape.respilled);
    exchange_if_given(own.spill_, reshape.spill);
    exchange_if_given(tally_, reshape.tally);
}

// Gives a flat quantizer new centroids, on a private copy if it is not ours.
void Partition::replace_centroids(const std::vector<float>& centroids) {
    if (!index.own_fields) {
        fields_.quantizer = faiss::clone_index(index.quantizer);
        fields_.own_fields = true;
    }
    faiss::Index& quantizer = *fields_.quantizer;
    const auto count = idx_t(centroids.size() / codec.layout.d);
    // A flat index keeps its capacity, so only the first of these can run out of memory.
    if (count > quantizer.ntotal) {
        quantizer.add(count - quantizer.ntotal, centroids.data());
    }
    quantizer.reset();
    quantizer.add(count, centroids.data());
    centroids_.set(nullptr);
}

void Partition::apply(Replacement& replacement) {
    if (replacement.centroids) {
        replace_centroids(*replacement.centroids);
    } else if (replacement.quantizer) {
        replaced_quantizer_.reset(index.own_fields ? index.quantizer : nullptr);
        fields_.quantizer = replacement.quantizer.release();
        fields_.own_fields = true;
        centroids_.set(nullptr);
    }
    if (replacement.contents) {
        writable_lists()->swap(*replacement.contents);
    }
    if (replacement.invlists && replacement.invlists->first != index.invlists) {
        delete (index.own_invlists ? index.invlists : nullptr);
        std::tie(fields_.invlists, fields_.own_invlists) = *replacement.invlists;
        calibration.forget();
    }
    if (TQInvertedLists* own = writable_lists()) {
        exchange_if_given(own->states_, replacement.states);
        exchange_if_given(own->spill_, replacement.spill);
        own->lost_postings_ = own->lost_postings_ && !replacement.spill;
    }
    if (replacement.contents) {
        calibration.outdate();
    }
    exchange_if_given(fields_.nlist, replacement.nlist);
    exchange_if_given(fields_.ntotal, replacement.ntotal);
    exchange_if_given(fields_.direct_map, replacement.direct_map);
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
        centroids_.set(nullptr);
        if (index.adaptive && has_own_lists()) {
            writable_lists()->clear();
        }
    }
    fields_.is_trained = true;
}

void Partition::apply(Clearing& clearing) {
    if (has_own_lists()) {
        writable_lists()->clear();
    } else if (index.invlists != nullptr) {
        fields_.invlists->reset();
    }
    fields_.direct_map.array.swap(clearing.displaced_map.array);
    fields_.direct_map.hashtable.swap(clearing.displaced_map.hashtable);
    if (index.adaptive && clearing.forgets_scale) {
        tally_.holds_all_exactly = true;
        tally_.drift = {};
        tally_.shape = {};
    }
    fields_.ntotal = 0;
    calibration.forget();
    tally_.changes = tally_.added_since_refresh = 0;
    tally_.drift.recent = tally_.drift.recent_count = 0;
}

} // namespace faiss_tq
