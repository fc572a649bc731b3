// IndexIVFTQ: adding and replacing vectors.
#include <algorithm>
#include <numeric>
#include <unordered_map>
#include <utility>

#include <faiss/impl/AuxIndexStructures.h>
#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/adaptive/upkeep.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/freed_memory.h>
#include <faiss_tq/index/ivf/AddedRows.h>
#include <faiss_tq/index/ivf/Checkpoint.h>
#include <faiss_tq/index/ivf/encode.h>
#include <faiss_tq/index/ivf/opening.h>
#include <faiss_tq/index/ivf/refresh.h>

namespace faiss_tq {

using faiss::DirectMap;
using faiss::idx_t;

namespace {

// The arguments of one call that adds.
struct Ingest {
    size_t n;
    const float* x; ///< null if the rows come as codes
    const idx_t* xids;
    /// Whether the caller has chosen the lists. Upkeep renumbers them, so it then waits for the
    /// end.
    bool assigned;
    void* inverted_list_context = nullptr;
};

std::vector<idx_t> ids_of(const Ingest& call, idx_t first_id, size_t first, size_t count) {
    if (call.xids != nullptr) {
        return {call.xids + first, call.xids + first + count};
    }
    std::vector<idx_t> ids(count);
    std::iota(ids.begin(), ids.end(), first_id + idx_t(first));
    return ids;
}

// Adds the rows that encode(first, count) gives, a batch at a time.
template <class Encode>
void ingest(Partition& partition, const Ingest& call, const Encode& encode) {
    const IndexIVFTQ& index = partition.index;
    if (index.direct_map.type == DirectMap::Array && call.xids != nullptr) {
        throw faiss::FaissException(
                "an array direct map takes only sequential ids; use add, or DirectMap.Hashtable");
    }
    for (size_t i = 0; index.positional_ids && call.xids != nullptr && i < call.n; i++) {
        if (call.xids[i] != index.ntotal + idx_t(i)) {
            throw faiss::FaissException(
                    "with positional_ids, an id is a position and cannot be chosen; use add, or "
                    "put IDMap in front");
        }
    }
    if (call.xids != nullptr) {
        partition.knows_ids_stay = true;
    }
    if (call.n == 0) {
        return;
    }
    const bool fitted =
            call.x != nullptr && !call.assigned && create_lists(partition, call.n, call.x);
    open_rows(partition, call.n, call.x);
    const idx_t before = index.ntotal;
    Checkpoint checkpoint(partition, call.n);
    try {
        for (size_t first = 0, count = 0; first < call.n; first += count) {
            if (first > 0) {
                faiss::InterruptCallback::check();
            }
            count = std::min(
                    fitted ? batch_rows(partition.codec) : rows_until_upkeep(partition),
                    call.n - first);
            checkpoint.commit(
                    {encode(first, count), ids_of(call, before, first, count), false,
                     call.inverted_list_context});
            if (!fitted && (!call.assigned || first + count == call.n)) {
                run_upkeep_if_due(partition);
            }
        }
        if (fitted) {
            measure_lists(partition);
        }
        if (refresh_is_due(partition)) {
            const AddedRows rows(partition, call.n, call.x, call.xids, before);
            const bool in_hand = call.x != nullptr && rows.unambiguous();
            refresh_locked(partition, 0, in_hand ? &rows : partition.exact_source.get(), nullptr);
        }
    } catch (...) {
        checkpoint.rewind();
        if (fitted) {
            partition.commit(Clearing());
        }
        throw;
    }
    partition.calibration.keep_fresh(partition);
    return_freed_memory(partition.rows() ? call.n * 4 * sizeof(Slot) : 0);
}

// Of the rows that have the same id, only the last is left.
Addition replacement_by(const Partition& partition, size_t n, const idx_t* ids, const float* x) {
    const size_t d = partition.codec.layout.d;
    std::unordered_map<idx_t, size_t> last;
    for (size_t i = 0; i < n; i++) {
        last[ids[i]] = i;
    }
    Addition addition;
    std::vector<float> kept;
    for (size_t i = 0; i < n; i++) {
        if (last[ids[i]] == i) {
            addition.ids.push_back(ids[i]);
            kept.insert(kept.end(), x + i * d, x + (i + 1) * d);
        }
    }
    addition.vectors = encode_entries(partition, last.size(), kept.data(), nullptr);
    partition.check_lists(last.size(), addition.vectors.lists.data(), 0);
    addition.replaces = true;
    return addition;
}

void add_vectors(Partition& partition, const Ingest& call, const idx_t* list_nos) {
    partition.codec.check_vectors(call.n, call.x);
    ingest(partition, call, [&](size_t first, size_t count) {
        return encode_entries(
                partition, count, call.x + first * partition.codec.layout.d,
                list_nos ? list_nos + first : nullptr);
    });
}

} // namespace

void IndexIVFTQ::add_with_ids(idx_t n, const float* x, const idx_t* xids) {
    const IndexLock::Writing writing(partition_->lock);
    partition_->check_usable();
    add_vectors(*partition_, {checked_count(n), x, xids, false}, nullptr);
}

void IndexIVFTQ::add_core(
        idx_t n, const float* x, const idx_t* xids, const idx_t* list_nos, void* context) {
    const IndexLock::Writing writing(partition_->lock);
    partition_->check_usable();
    if (!partition_->has_centroids()) {
        throw faiss::FaissException(
                "this adaptive index has no lists to assign to yet; add some vectors first");
    }
    partition_->check_lists(checked_count(n), list_nos, -1);
    add_vectors(*partition_, {size_t(n), x, xids, true, context}, list_nos);
}

void IndexIVFTQ::add_sa_codes(idx_t n, const uint8_t* codes, const idx_t* xids) {
    partition_->check_frozen("add_sa_codes");
    const IndexLock::Writing writing(partition_->lock);
    partition_->check_usable();
    codec->check_codes(checked_count(n), codes + coarse_code_size(), sa_code_size());
    ingest(*partition_, {size_t(n), nullptr, xids, true}, [&](size_t first, size_t count) {
        Encoded encoded = parse_codes(*partition_, count, codes + first * sa_code_size());
        if (const RowStore* rows = partition_->rows()) {
            post_codes(*partition_, *rows, partition_->spill(), encoded);
        }
        return encoded;
    });
}

void IndexIVFTQ::update_vectors(int n_in, const idx_t* ids, const float* x) {
    const IndexLock::Writing writing(partition_->lock);
    partition_->check_usable();
    const size_t n = checked_count(n_in);
    codec->check_vectors(n, x);
    partition_->check_direct_map("update_vectors needs a direct map");
    for (size_t i = 0; i < n; i++) {
        partition_->slot_of(ids[i]);
    }
    if (n > 0) {
        open_rows(*partition_, n, x);
    }
    // The old codes cannot be had back, so nothing may look for Ctrl-C after the first commit. A
    // quantizer of FAISS's may, and so it is asked about all rows before that.
    const bool encodes_first = !adaptive && !is_plain_flat(*quantizer);
    std::vector<Addition> encoded;
    for (size_t first = 0, count = 0; first < n; first += count) {
        // Each row is two changes: one vector goes, and one comes.
        count = std::min((rows_until_upkeep(*partition_) + 1) / 2, n - first);
        encoded.push_back(replacement_by(*partition_, count, ids + first, x + first * size_t(d)));
        if (!encodes_first || first + count == n) {
            for (Addition& batch : std::exchange(encoded, {})) {
                partition_->commit(std::move(batch));
            }
            run_upkeep_if_due(*partition_);
        }
    }
    partition_->calibration.keep_fresh(*partition_);
}

} // namespace faiss_tq
