// Construction, training and what the other parts of IndexIVFTQ share. Those parts are in ivf/.
#include <faiss_tq/index/IndexIVFTQ.h>

#include <algorithm>
#include <limits>
#include <string>
#include <utility>

#include <faiss/clone_index.h>
#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/ivf/Arrivals.h>

namespace faiss_tq {

using faiss::FaissException;
using faiss::idx_t;

namespace {

faiss::Index* checked_quantizer(
        faiss::Index* quantizer, size_t nlist, const Codec& codec, bool adaptive) {
    if (quantizer == nullptr) {
        throw FaissException("the coarse quantizer is null");
    }
    if (size_t(quantizer->d) != codec.layout.d) {
        throw FaissException(
                "the coarse quantizer has dimension " + std::to_string(quantizer->d) +
                ", and the index " + std::to_string(codec.layout.d));
    }
    if (nlist < 1 || nlist > size_t(std::numeric_limits<int32_t>::max())) {
        throw FaissException(
                "nlist is " + std::to_string(idx_t(nlist)) + "; it must be from 1 to 2^31 - 1");
    }
    if (adaptive && (!is_plain_flat(*quantizer) || quantizer->metric_type != metric_of(codec))) {
        throw FaissException(
                "an adaptive index moves its centroids, so it needs a flat coarse quantizer with "
                "its own metric. Use IVF<n>," +
                codec.spelling() + "_adaptive.");
    }
    return quantizer;
}

// Residuals to centroids that were fitted to the same m points a cell are too small by about
// (m - 1) / (m + 1), and by as much again since k-means also chose the cells.
double out_of_sample(double mean, size_t fitted, size_t nlist) {
    const double m = std::max(double(fitted) / double(nlist), 2.0);
    return mean * (m + 1) / (m - 1) * (m + 1) / (m - 1);
}

} // namespace

IndexIVFTQ::IndexIVFTQ(
        faiss::Index* coarse,
        size_t dim,
        size_t lists,
        int nbits,
        bool sign_refine,
        faiss::MetricType metric,
        uint64_t seed,
        bool adapts)
    : IndexIVFTQ(coarse, lists, make_codec(idx_t(dim), nbits, sign_refine, metric, seed), adapts) {}

IndexIVFTQ::IndexIVFTQ(
        faiss::Index* coarse, size_t lists, std::shared_ptr<const Codec> shared_codec, bool adapts)
    : faiss::IndexIVF(
              checked_quantizer(coarse, lists, *shared_codec, adapts),
              shared_codec->layout.d,
              lists,
              shared_codec->layout.code_size,
              metric_of(*shared_codec),
              false),
      codec(std::move(shared_codec)),
      adaptive(adapts) {
    invlists = new TQInvertedLists(nlist, codec->layout);
    own_invlists = true;
    is_trained = is_trained || adaptive;
    adaptation.base_nlist = nlist;
}

bool IndexIVFTQ::has_centroids() const {
    return quantizer != nullptr && quantizer->is_trained && size_t(quantizer->ntotal) == nlist;
}

void IndexIVFTQ::check_usable() const {
    check_unchanged(*this, *codec);
    if (quantizer == nullptr || quantizer->d != d) {
        throw FaissException("the coarse quantizer is missing, or has another dimension");
    }
    if (invlists == nullptr || invlists->nlist != nlist ||
        invlists->code_size != codec->layout.code_size || code_size != invlists->code_size) {
        throw FaissException("the inverted lists are missing, or do not match nlist and code_size");
    }
    if (adaptive && (!own_lists() || !by_residual || !is_plain_flat(*quantizer))) {
        throw FaissException(
                "an adaptive index needs its own inverted lists, a flat quantizer and by_residual");
    }
    if (!has_centroids() && !(adaptive && quantizer->ntotal == 0 && own_lists()->cells.empty())) {
        throw FaissException(
                "the index is not trained: its quantizer holds " +
                std::to_string(quantizer->ntotal) + " of " + std::to_string(nlist) +
                " centroids. Call train first.");
    }
}

void IndexIVFTQ::check_frozen(const char* operation) const {
    if (adaptive) {
        throw FaissException(
                std::string(operation) +
                " is not supported on an adaptive index, whose lists and "
                "centroids keep changing. Use " +
                codec->spelling() + " without _adaptive.");
    }
}

void IndexIVFTQ::check_lists(size_t n, const idx_t* list_nos, idx_t lowest) const {
    if (n > 0 && list_nos == nullptr) {
        throw FaissException("the list numbers are null");
    }
    for (size_t i = 0; i < n; i++) {
        if (list_nos[i] < lowest || list_nos[i] >= idx_t(nlist)) {
            throw FaissException(
                    "there is no list " + std::to_string(list_nos[i]) + "; nlist is " +
                    std::to_string(nlist));
        }
    }
}

void IndexIVFTQ::train(idx_t n, const float* x) {
    check_unchanged(*this, *codec);
    codec->check_vectors(checked_count(n), x);
    const IndexLock::Writing writing(lock);
    if (has_centroids()) {
        is_trained = true;
        return;
    }
    if (ntotal > 0 && adaptive) {
        throw FaissException("the quantizer of an adaptive index that holds vectors was changed");
    }
    if (size_t(n) < nlist && quantizer_trains_alone != 1) {
        throw FaissException(
                "training " + std::to_string(nlist) +
                " lists needs at least as many vectors; got " + std::to_string(n));
    }
    const IndexLock::Committing committing(lock);
    try {
        train_q1(size_t(n), x, verbose, metric_type);
    } catch (...) {
        // An interrupted k-means leaves nlist half-trained centroids, which would pass as trained.
        if (has_centroids() && quantizer_trains_alone != 1) {
            quantizer->reset();
        }
        throw;
    }
    is_trained = true;
    centroids.clear();
    if (TQInvertedLists* lists = own_lists()) {
        lists->cells.clear();
    }

    const size_t fitted =
            std::min(size_t(n), nlist * size_t(std::max(cp.max_points_per_centroid, 1)));
    drift = measure_fit(*this, size_t(n), x);
    drift.baseline = out_of_sample(drift.baseline, fitted, nlist);
}

const float* IndexIVFTQ::anchor(const Centroids& current, size_t list_no) const {
    if (adaptive) {
        if (const auto& cells = static_cast<TQInvertedLists*>(invlists)->cells; !cells.empty()) {
            return cells[list_no].anchor.data();
        }
    }
    return by_residual ? current[list_no] : codec->origin();
}

void IndexIVFTQ::read_entry(
        const Centroids& current, size_t list_no, size_t offset, float* rotated) const {
    faiss::InvertedLists::ScopedCodes code(invlists, list_no, offset);
    if (codec->layout.scalars(code.get()).held()) {
        const auto copy = adaptation.held.find(invlists->get_single_id(list_no, offset));
        if (copy != adaptation.held.end()) {
            std::copy(copy->second.begin(), copy->second.end(), rotated);
            return;
        }
    }
    codec->decode(code.get(), anchor(current, list_no), rotated);
}

void IndexIVFTQ::replace_centroids(size_t n, const float* x) {
    if (!own_fields) {
        quantizer = faiss::clone_index(quantizer);
        own_fields = true;
    }
    const idx_t old_count = quantizer->ntotal;
    std::vector<float> old(size_t(old_count) * size_t(d));
    if (old_count > 0) {
        quantizer->reconstruct_n(0, old_count, old.data());
    }
    quantizer->reset();
    try {
        quantizer->add(idx_t(n), x);
    } catch (...) {
        // A flat index keeps its capacity, so this cannot run out of memory.
        quantizer->add(old_count, old.data());
        throw;
    }
    nlist = n;
    centroids.clear();
}

void IndexIVFTQ::set_exact_source(std::shared_ptr<const VectorSource> source) {
    const IndexLock::Writing writing(lock);
    exact_source = std::move(source);
}

Health IndexIVFTQ::health() const {
    const IndexLock::Reading reading(lock);
    const size_t stored = invlists ? invlists->compute_ntotal() : 0;
    Health report =
            drift.report(nlist, stored, stored > 0 ? invlists->imbalance_factor() : 1, adaptive);
    report.held = adaptation.held.size();
    return report;
}

void IndexIVFTQ::make_direct_map(bool enable) {
    set_direct_map_type(enable ? faiss::DirectMap::Array : faiss::DirectMap::NoMap);
}

void IndexIVFTQ::set_direct_map_type(faiss::DirectMap::Type type) {
    const IndexLock::Writing writing(lock);
    if (type == direct_map.type) {
        return;
    }
    if (invlists == nullptr) {
        throw FaissException("the index has no inverted lists");
    }
    faiss::DirectMap map;
    map.set_type(type, invlists, size_t(ntotal));
    const IndexLock::Committing committing(lock);
    std::swap(direct_map, map);
}

void IndexIVFTQ::replace_invlists(faiss::InvertedLists* lists, bool own) {
    check_frozen("replace_invlists");
    const IndexLock::Writing writing(lock);
    if (lists != nullptr && (lists->nlist != nlist || lists->code_size != code_size)) {
        throw FaissException("the new inverted lists do not match the index's nlist and code_size");
    }
    const IndexLock::Committing committing(lock);
    if (lists != invlists) {
        faiss::IndexIVF::replace_invlists(lists, own);
    }
}

} // namespace faiss_tq
