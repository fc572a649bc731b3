// The paper's refresh: a second index is trained and filled aside, and its parts are swapped in.
#include <faiss_tq/index/ivf/refresh.h>

#include <algorithm>
#include <cmath>
#include <string>
#include <utility>

#include <faiss/clone_index.h>
#include <faiss/impl/AuxIndexStructures.h>
#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/adaptive/upkeep.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/freed_memory.h>
#include <faiss_tq/index/ivf/encode.h>
#include <faiss_tq/index/ivf/opening.h>
#include <faiss_tq/index/kmeans/kmeans.h>
#include <faiss_tq/index/parallel.h>

namespace faiss_tq {

using faiss::FaissException;
using faiss::idx_t;

namespace {

// Whether `reconstruct` gives another entry for this one's id.
bool is_superseded(const Partition& partition, Slot slot) {
    const idx_t id = partition.id_of(slot);
    if (partition.rows() != nullptr) {
        return partition.slot_of(id) != slot;
    }
    const auto& latest = partition.index.direct_map.hashtable;
    const auto entry = latest.find(id);
    return entry != latest.end() && entry->second != Place::unpack(slot).packed();
}

// Reads entries as vectors, by their position in all lists laid end to end. The earlier entries of
// a repeated id come first, so that its latest stays so.
class EntryReader {
 public:
    explicit EntryReader(const Partition& partition)
        : partition_(partition),
          index_(partition.index),
          centroids_(partition.all_centroids()),
          d_(partition.codec.layout.d) {
        for (size_t list_no = 0; list_no < index_.nlist; list_no++) {
            const std::vector<Slot> entries = partition.entries(list_no);
            slots_.insert(slots_.end(), entries.begin(), entries.end());
        }
        std::stable_partition(slots_.begin(), slots_.end(), [&](Slot slot) {
            return is_superseded(partition, slot);
        });
    }

    size_t size() const {
        return slots_.size();
    }

    /// Writes the ids and vectors of n entries, spread evenly over [first, first + span).
    void read(size_t first, size_t span, size_t n, const VectorSource* source, idx_t* ids, float* x)
            const {
        parallel_slices(n, 256, [&](size_t begin, size_t count) {
            for (size_t i = begin; i < begin + count; i++) {
                const Slot slot = slots_[first + size_t(double(i) * (double(span) / double(n)))];
                ids[i] = partition_.id_of(slot);
                partition_.reconstruct(*centroids_, slot, x + i * d_);
            }
        });
        const size_t step = batch_rows(*index_.codec);
        for (size_t done = 0; source != nullptr && done < n; done += step) {
            make_exact(*source, std::min(step, n - done), ids + done, x + done * d_);
        }
    }

    /// Throws if the source's vectors are not the ones that were added: rows in another order would
    /// otherwise replace every code with a wrong one. A vector must lie clearly nearer to its own
    /// code than to the codes of others.
    void check_source(const VectorSource& source) const {
        const size_t n = std::min<size_t>(size(), 256);
        std::vector<idx_t> ids(n);
        std::vector<float> decoded(n * d_);
        read(0, size(), n, nullptr, ids.data(), decoded.data());
        std::vector<float> exact = decoded;
        make_exact(source, n, ids.data(), exact.data());
        // Several times the squared error of a code, over the squared norm of its vector.
        const double error =
                std::max(0.01, std::ldexp(4.0, -2 * index_.codec->layout.magnitude_bits));
        size_t strangers = 0;
        const std::vector<float> origin(d_, 0.0f);
        for (size_t i = 0; i < n; i++) {
            const float *vector = &exact[i * d_], *own = &decoded[i * d_];
            const double miss = gap(vector, own);
            // The second test spares an index of near duplicates.
            strangers += miss > 0.6 * gap(vector, &decoded[(i + n / 2) % n * d_]) &&
                         miss > error * gap(own, origin.data());
        }
        if (n > 1 && strangers > n / 8) {
            throw FaissException(
                    "the source does not hold the vectors that were added: its vector for an id "
                    "must be the one with that id, after any pre-transform");
        }
    }

 private:
    double gap(const float* a, const float* b) const {
        double sum = 0;
        for (size_t j = 0; j < d_; j++) {
            sum += double(a[j] - b[j]) * double(a[j] - b[j]);
        }
        return sum;
    }

    void make_exact(const VectorSource& source, size_t n, const idx_t* ids, float* x) const {
        std::vector<idx_t> wanted;
        std::vector<float*> rows;
        for (size_t i = 0; i < n; i++) {
            if (source.has(ids[i])) {
                wanted.push_back(ids[i]);
                rows.push_back(x + i * d_);
            }
        }
        if (wanted.empty()) {
            return;
        }
        std::vector<float> exact(wanted.size() * d_);
        source.fetch(idx_t(wanted.size()), wanted.data(), exact.data());
        for (size_t i = 0; i < wanted.size(); i++) {
            if (!index_.codec->accepts(&exact[i * d_])) {
                throw FaissException(
                        "the source's vector for id " + std::to_string(wanted[i]) +
                        " holds NaN or infinity, or has a norm above 1e18");
            }
            std::copy_n(&exact[i * d_], d_, rows[i]);
        }
    }

    const Partition& partition_;
    const IndexIVFTQ& index_;
    const std::shared_ptr<const Centroids> centroids_;
    const size_t d_;
    std::vector<Slot> slots_;
};

// A quarter of the vectors, within what k-means asks for and what it gains from.
size_t sample_size(const IndexIVFTQ& index, size_t nlist, size_t total) {
    const size_t most = nlist * size_t(std::clamp(index.cp.max_points_per_centroid, 1, 128));
    const size_t least = nlist * size_t(std::max(index.cp.min_points_per_centroid, 1));
    return std::min({total, most, std::max(least, total / 4)});
}

std::unique_ptr<IndexIVFTQ> empty_copy(const IndexIVFTQ& index, size_t nlist) {
    std::unique_ptr<faiss::Index> quantizer(faiss::clone_index(index.quantizer));
    quantizer->reset();
    auto fresh = std::make_unique<IndexIVFTQ>(quantizer.get(), nlist, index.codec, index.adaptive);
    fresh->quantizer = quantizer.release();
    fresh->own_fields = true;
    fresh->quantizer_trains_alone = index.quantizer_trains_alone;
    fresh->clustering_index = index.clustering_index;
    fresh->cp = index.cp;
    if (!takes_fast_kmeans(*fresh)) {
        fresh->cp.min_points_per_centroid = 1; // FAISS would print advice that the user cannot take
    }
    fresh->by_residual = index.by_residual;
    fresh->fit_scale = index.fit_scale;
    fresh->verbose = index.verbose;
    if (index.direct_map.type == faiss::DirectMap::Hashtable) {
        fresh->direct_map.type = faiss::DirectMap::Hashtable;
    }
    Replacement shape;
    shape.spill = Partition::of(index).spill();
    shape.tally.emplace(Partition::of(*fresh).tally()).chooses_spill =
            Partition::of(index).tally().chooses_spill;
    Partition::of(*fresh).commit(std::move(shape));
    return fresh;
}

// Takes the filled copy apart.
Replacement parts_of(IndexIVFTQ& fresh, const Partition& partition, size_t new_nlist) {
    const IndexIVFTQ& index = partition.index;
    Replacement parts;
    parts.nlist = fresh.nlist;
    if (!fresh.direct_map.no()) {
        parts.direct_map = std::move(fresh.direct_map);
    } else if (new_nlist > 0 && partition.tally().chooses_nlist && index.direct_map.no()) {
        // It is no IVFauto from now on, but still finds its vectors by id.
        parts.direct_map.emplace().type = faiss::DirectMap::Hashtable;
    } else if (Partition::of(fresh).rows() == nullptr) {
        parts.direct_map.emplace().set_type(
                index.direct_map.type, fresh.invlists, size_t(index.ntotal));
    }
    Tally& tally = parts.tally.emplace();
    tally.base_nlist = new_nlist ? new_nlist : partition.tally().base_nlist;
    tally.chooses_nlist = new_nlist == 0 && partition.tally().chooses_nlist;
    tally.drift = Partition::of(fresh).tally().drift;
    tally.drift.recent = tally.drift.recent_count = 0;
    tally.chooses_spill = tally.chooses_nlist && partition.tally().chooses_spill;
    tally.shape = partition.tally().shape;
    parts.states = Partition::of(fresh).states();
    if (is_plain_flat(*index.quantizer)) {
        parts.centroids.emplace(fresh.nlist * size_t(index.d));
        fresh.quantizer->reconstruct_n(0, idx_t(fresh.nlist), parts.centroids->data());
    } else {
        parts.quantizer.reset(std::exchange(fresh.quantizer, nullptr));
    }
    parts.contents.reset(static_cast<TQInvertedLists*>(std::exchange(fresh.invlists, nullptr)));
    return parts;
}

} // namespace

bool refresh_is_due(const Partition& partition) {
    const IndexIVFTQ& index = partition.index;
    return index.refresh_every > 0 &&
           partition.tally().added_since_refresh >= index.refresh_every &&
           partition.stored() >= target_nlist(partition);
}

void refresh_locked(
        Partition& partition,
        size_t new_nlist,
        const VectorSource* source,
        const IndexIVFTQ::Progress& progress) {
    const IndexIVFTQ& index = partition.index;
    partition.check_usable();
    if (!partition.has_own_lists()) {
        throw FaissException(
                "refresh is not supported after replace_invlists: it needs the index's own lists");
    }
    if (index.quantizer_trains_alone == 1) {
        throw FaissException(
                "refresh is not supported with a coarse quantizer that is not trained by k-means, "
                "such as IMI");
    }
    const size_t nlist = new_nlist ? new_nlist : target_nlist(partition);
    const size_t total = index.invlists->compute_ntotal(), d = size_t(index.d);
    if (total < nlist) {
        throw FaissException(
                "a refresh to " + std::to_string(nlist) +
                " lists needs at least as many vectors; the index holds " + std::to_string(total));
    }
    auto report = [&](size_t done) {
        if (progress) {
            progress(done, total);
        }
        faiss::InterruptCallback::check();
    };
    report(0);

    const EntryReader reader(partition);
    if (source != nullptr) {
        reader.check_source(*source);
    }
    const std::unique_ptr<IndexIVFTQ> fresh = empty_copy(index, nlist);
    Partition& filling = Partition::of(*fresh);
    {
        std::vector<idx_t> ids(sample_size(index, nlist, total));
        std::vector<float> sample(ids.size() * d);
        reader.read(0, total, ids.size(), source, ids.data(), sample.data());
        fresh->train(idx_t(ids.size()), sample.data());
        open_fitted_rows(filling, ids.size(), sample.data());
    }

    const size_t step = std::min(batch_rows(*index.codec), total);
    std::vector<idx_t> ids(step);
    std::vector<float> x(step * d);
    for (size_t first = 0; first < total; first += step) {
        const size_t count = std::min(step, total - first);
        reader.read(first, count, count, source, ids.data(), x.data());
        ids.resize(count);
        filling.commit(Addition{encode_entries(filling, count, x.data(), nullptr), ids});
        report(first + count);
    }
    if (fresh->invlists->compute_ntotal() != total) {
        throw FaissException("the new coarse quantizer gave some vectors no list");
    }
    measure_lists(filling);
    const size_t bytes = partition.rough_bytes();
    partition.commit(parts_of(*fresh, partition, new_nlist));
    return_freed_memory(bytes);
}

void IndexIVFTQ::refresh(size_t new_nlist, const VectorSource* source, const Progress& progress) {
    const IndexLock::Writing writing(partition_->lock);
    refresh_locked(
            *partition_, new_nlist, source ? source : partition_->exact_source.get(), progress);
    partition_->calibration.keep_fresh(*partition_);
}

} // namespace faiss_tq
