// IndexIVFTQ: adding, replacing and removing vectors.
#include <algorithm>
#include <string>

#include <faiss/impl/AuxIndexStructures.h>
#include <faiss/impl/FaissException.h>
#include <faiss/impl/IDSelector.h>

#include <faiss_tq/index/IndexIVFTQ.h>
#include <faiss_tq/index/adaptive/upkeep.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/ivf/AddedRows.h>
#include <faiss_tq/index/ivf/Arrivals.h>
#include <faiss_tq/index/ivf/entries.h>
#include <faiss_tq/index/ivf/refresh.h>
#include <faiss_tq/index/parallel.h>

namespace faiss_tq {

using faiss::DirectMap;
using faiss::idx_t;

namespace {

// Counts row i towards its cell and keeps its copy, or unmarks its code if the copy has no room.
void welcome(IndexIVFTQ& index, Arrivals& arrivals, size_t i, idx_t id) {
    CellState& cell =
            static_cast<TQInvertedLists*>(index.invlists)->cells[size_t(arrivals.lists[i])];
    cell.arrivals++;
    cell.changes++;
    index.adaptation.changes++;
    const CodeLayout& layout = index.codec->layout;
    HeldVectors& held = index.adaptation.held;
    if (!arrivals.copies[i].empty() &&
        (held.size() >= held_capacity(layout) ||
         !held.try_emplace(id, std::move(arrivals.copies[i])).second)) {
        uint8_t* code = &arrivals.codes[i * layout.code_size];
        CodeScalars scalars = layout.scalars(code);
        scalars.set_form(CodeScalars::kFitted);
        layout.set_scalars(code, scalars);
    }
}

void store(IndexIVFTQ& index, Arrivals& arrivals, const idx_t* xids, void* context) {
    const size_t n = arrivals.lists.size();
    auto id_of = [&](size_t i) { return xids ? xids[i] : index.ntotal + idx_t(i); };
    std::vector<uint32_t> offsets(n);
    const double residuals = arrivals.residual_sum();

    const IndexLock::Committing committing(index.lock);
    for (size_t i = 0; index.adaptive && i < n; i++) {
        if (arrivals.lists[i] >= 0) {
            welcome(index, arrivals, i, id_of(i));
        }
    }
    // Each thread takes its own lists, so their order does not depend on the thread count.
    const size_t shares = n >= 1024 && index.own_lists() ? thread_count() : 1;
    parallel_slices(shares, 1, [&](size_t share, size_t) {
        for (size_t i = 0; i < n; i++) {
            const idx_t list_no = arrivals.lists[i];
            if (list_no >= 0 && size_t(list_no) * shares / index.nlist == share) {
                offsets[i] = uint32_t(index.invlists->add_entry(
                        size_t(list_no), id_of(i), &arrivals.codes[i * index.code_size], context));
            }
        }
    });
    for (size_t i = 0; !index.direct_map.no() && i < n; i++) {
        index.direct_map.add_single_id(id_of(i), arrivals.lists[i], offsets[i]);
    }
    index.ntotal += idx_t(n);
    index.added_since_refresh += n;
    index.drift.observe(residuals, n);
}

size_t rows_at_a_time(const IndexIVFTQ& index) {
    return index.adaptive ? rows_until_upkeep(index) : batch_rows(*index.codec);
}

// Adds n rows, which encode(first, count) turns into Arrivals a batch at a time. `x` may be null.
// Upkeep renumbers lists, so it waits for the end if the caller has `assigned` them.
template <class Encode>
void ingest(
        IndexIVFTQ& index,
        size_t n,
        const float* x,
        const idx_t* xids,
        bool assigned,
        void* context,
        const Encode& encode) {
    if (index.direct_map.type == DirectMap::Array && xids != nullptr) {
        throw faiss::FaissException(
                "an array direct map takes only sequential ids; use add, or DirectMap.Hashtable");
    }
    if (n == 0) {
        return;
    }
    if (index.adaptive) {
        open_cells(index);
    }
    const idx_t before = index.ntotal;
    auto added = [&] { return AddedRows(index, size_t(index.ntotal - before), x, xids, before); };
    AppendLog log(index, n);
    bool entries_moved = false;
    try {
        for (size_t first = 0, count = 0; first < n; first += count) {
            if (first > 0) {
                faiss::InterruptCallback::check();
            }
            count = std::min(rows_at_a_time(index), n - first);
            Arrivals arrivals = encode(first, count);
            log.note(arrivals.lists);
            store(index, arrivals, xids ? xids + first : nullptr, context);
            if (index.adaptive && (!assigned || first + count == n)) {
                entries_moved |= run_upkeep_if_due(index, !assigned);
            }
        }
        if (index.refresh_every > 0 && index.added_since_refresh >= index.refresh_every &&
            can_refresh(index)) {
            const AddedRows rows = added();
            const bool in_hand = x != nullptr && rows.unambiguous();
            refresh_locked(index, 0, in_hand ? &rows : index.exact_source.get(), nullptr);
        }
    } catch (...) {
        // Once entries have moved, only their ids tell the new from the old.
        if (!entries_moved) {
            log.undo();
        } else if (const AddedRows rows = added(); rows.unambiguous()) {
            remove_selected(index, rows);
            log.undo(true);
        }
        throw;
    }
    if (!index.is_trained) {
        index.is_trained = true;
    }
}

void add_vectors(
        IndexIVFTQ& index,
        size_t n,
        const float* x,
        const idx_t* xids,
        const idx_t* list_nos,
        void* context) {
    index.codec->check_vectors(n, x);
    ingest(index, n, x, xids, list_nos != nullptr, context, [&](size_t first, size_t count) {
        return Arrivals(
                index, count, x + first * size_t(index.d), list_nos ? list_nos + first : nullptr);
    });
}

} // namespace

void IndexIVFTQ::add_with_ids(idx_t n, const float* x, const idx_t* xids) {
    const IndexLock::Writing writing(lock);
    check_usable();
    add_vectors(*this, checked_count(n), x, xids, nullptr, nullptr);
}

void IndexIVFTQ::add_core(
        idx_t n, const float* x, const idx_t* xids, const idx_t* list_nos, void* context) {
    const IndexLock::Writing writing(lock);
    check_usable();
    if (!has_centroids()) {
        throw faiss::FaissException(
                "this adaptive index has no lists to assign to yet; call train or add");
    }
    check_lists(checked_count(n), list_nos, -1);
    add_vectors(*this, size_t(n), x, xids, list_nos, context);
}

void IndexIVFTQ::add_sa_codes(idx_t n, const uint8_t* codes, const idx_t* xids) {
    check_frozen("add_sa_codes");
    const IndexLock::Writing writing(lock);
    check_usable();
    codec->check_codes(checked_count(n), codes + coarse_code_size(), sa_code_size());
    ingest(*this, size_t(n), nullptr, xids, true, nullptr, [&](size_t first, size_t count) {
        return Arrivals(*this, count, codes + first * sa_code_size());
    });
}

void IndexIVFTQ::update_vectors(int n_in, const idx_t* ids, const float* x) {
    const IndexLock::Writing writing(lock);
    check_usable();
    const size_t n = checked_count(n_in);
    codec->check_vectors(n, x);
    if (direct_map.no()) {
        throw faiss::FaissException("update_vectors needs a direct map; call make_direct_map");
    }
    for (size_t i = 0; i < n; i++) {
        place_of(*this, ids[i]);
    }
    // The old codes cannot be had back, so Ctrl-C is not polled, and upkeep waits for the end.
    for (size_t first = 0; first < n; first += batch_rows(*codec)) {
        const size_t count = std::min(batch_rows(*codec), n - first);
        Arrivals arrivals(*this, count, x + first * size_t(d), nullptr);
        check_lists(count, arrivals.lists.data(), 0);
        const IndexLock::Committing committing(lock);
        for (size_t i = 0; i < count; i++) {
            const idx_t id = ids[first + i];
            const auto list_no = size_t(arrivals.lists[i]);
            if (TQInvertedLists* own = own_lists()) {
                own->lists[list_no].reserve(own->lists[list_no].size() + 1);
            }
            const auto [old_list, old_offset] = place_of(*this, id);
            remove_entry(*this, old_list, old_offset);
            if (adaptive) {
                welcome(*this, arrivals, i, id);
            }
            record_place(
                    *this, id, list_no,
                    invlists->add_entry(list_no, id, &arrivals.codes[i * code_size]));
        }
        drift.observe(arrivals.residual_sum(), count);
    }
    if (adaptive) {
        run_upkeep_if_due(*this);
    }
}

size_t IndexIVFTQ::remove_ids(const faiss::IDSelector& sel) {
    const IndexLock::Writing writing(lock);
    if (direct_map.type == DirectMap::Array) {
        throw faiss::FaissException(
                "remove_ids is not supported with an array direct map; use DirectMap.Hashtable");
    }
    if (ntotal == 0) {
        return 0;
    }
    check_usable();
    size_t removed = 0;
    const auto* listed = dynamic_cast<const faiss::IDSelectorArray*>(&sel);
    if (listed != nullptr && direct_map.type == DirectMap::Hashtable) {
        const IndexLock::Committing committing(lock);
        for (const idx_t* id = listed->ids; id < listed->ids + listed->n; id++) {
            if (direct_map.hashtable.count(*id) > 0) {
                const auto [list_no, offset] = place_of(*this, *id);
                remove_entry(*this, list_no, offset);
                ntotal--;
                removed++;
            }
        }
    } else {
        removed = remove_selected(*this, sel);
    }
    if (adaptive) {
        run_upkeep_if_due(*this);
    }
    return removed;
}

void IndexIVFTQ::reset() {
    const IndexLock::Writing writing(lock);
    const IndexLock::Committing committing(lock);
    if (invlists != nullptr) {
        invlists->reset();
    }
    if (TQInvertedLists* own = own_lists()) {
        own->cells.clear();
    }
    direct_map.clear();
    adaptation.held.clear();
    adaptation.changes = added_since_refresh = 0;
    drift.recent = drift.recent_count = 0;
    ntotal = 0;
}

} // namespace faiss_tq
