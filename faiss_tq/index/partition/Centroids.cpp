#include <faiss_tq/index/partition/Centroids.h>

#include <algorithm>
#include <string>
#include <string_view>
#include <typeinfo>

#include <faiss/IndexFlatCodes.h>
#include <faiss/impl/FaissException.h>

#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

constexpr size_t kCallsPerTurn = 8;

// A position-dependent sum of products, which compilers vectorise: it runs for every vector.
uint64_t fingerprint(const float* x, size_t d) {
    const auto* bytes = reinterpret_cast<const uint8_t*>(x);
    uint64_t sum = 0;
    uint32_t key = 1;
    for (size_t i = 0; i < d; i++, key += 0x3c6ef372) {
        sum += uint64_t(load<uint32_t>(bytes + 4 * i)) * key;
    }
    return sum;
}

} // namespace

bool is_plain_flat(const faiss::Index& quantizer) {
    // By name, since subclasses such as IndexFlat1D and IndexFlatL2Panorama search differently.
    const std::string_view type = typeid(quantizer).name();
    return (type == "N5faiss9IndexFlatE" || type == "N5faiss11IndexFlatL2E" ||
            type == "N5faiss11IndexFlatIPE") &&
           (quantizer.metric_type == faiss::METRIC_L2 ||
            quantizer.metric_type == faiss::METRIC_INNER_PRODUCT);
}

Centroids::Centroids(const faiss::IndexIVF& index, const Codec& codec)
    : flat(is_plain_flat(*index.quantizer)),
      quantizer_(index.quantizer),
      type_(&typeid(*quantizer_)),
      nlist_(index.nlist),
      d_(codec.layout.d),
      padded_d_(codec.layout.padded_d),
      by_residual_(index.by_residual) {
    if (!flat && !by_residual_) {
        return;
    }
    rotated_.resize(nlist_ * padded_d_);
    fingerprints_.resize(nlist_);
    norms_.resize(nlist_);
    view_ = {&active_kernel(), padded_d_,       quantizer_->metric_type != faiss::METRIC_L2,
             nlist_,           rotated_.data(), norms_.data()};
    std::vector<float> centroid(d_);
    for (size_t list_no = 0; list_no < nlist_; list_no++) {
        quantizer_->reconstruct(faiss::idx_t(list_no), centroid.data());
        if (!codec.accepts(centroid.data())) {
            throw faiss::FaissException(
                    "centroid " + std::to_string(list_no) +
                    " of the quantizer holds NaN or infinity, or has a norm above 1e18");
        }
        take(list_no, centroid.data(), codec);
    }
}

Centroids::Centroids(
        const Centroids& before,
        const Codec& codec,
        const float* centroids,
        const std::vector<uint32_t>& sources)
    : flat(true),
      quantizer_(before.quantizer_),
      type_(before.type_),
      nlist_(sources.size()),
      d_(before.d_),
      padded_d_(before.padded_d_),
      by_residual_(before.by_residual_),
      rotated_(nlist_ * padded_d_),
      norms_(nlist_),
      fingerprints_(nlist_),
      view_{&active_kernel(), padded_d_,       before.view_.inner_product,
            nlist_,           rotated_.data(), norms_.data()} {
    for (size_t list_no = 0; list_no < nlist_; list_no++) {
        if (const uint32_t source = sources[list_no]; source == kNone) {
            take(list_no, centroids + list_no * d_, codec);
        } else {
            std::copy_n(before[source], padded_d_, &rotated_[list_no * padded_d_]);
            norms_[list_no] = before.norms_[source];
            fingerprints_[list_no] = before.fingerprints_[source];
        }
    }
}

void Centroids::take(size_t list_no, const float* centroid, const Codec& codec) {
    fingerprints_[list_no] = fingerprint(centroid, d_);
    codec.rotate(centroid, &rotated_[list_no * padded_d_]);
    norms_[list_no] = view_.norm(view_[list_no]);
}

const Router& Centroids::router() const {
    std::call_once(router_made_, [&] { router_.emplace(view_); });
    return *router_;
}

void Centroids::rank(
        size_t n,
        const float* queries,
        Depth depth,
        const ScanSettings& settings,
        Ranking* out) const {
    // Signs leave about three centroids to score for each rank, and bytes hardly any more.
    const size_t lists_per_rank = depth.rough ? 16 : 40;
    if (SignRouter::pays(d_, nlist_) && settings.cascade &&
        lists_per_rank * depth.first <= nlist_) {
        std::call_once(sign_router_made_, [&] { sign_router_.emplace(view_, d_); });
        sign_router_->rank(n, queries, depth, settings.cascade_margin, out);
    } else {
        router().rank(n, queries, depth, out);
    }
}

bool Centroids::belong_to(const faiss::IndexIVF& index) const {
    return quantizer_ == index.quantizer && type_ == &typeid(*quantizer_) &&
           nlist_ == index.nlist && by_residual_ == index.by_residual;
}

bool Centroids::still_has(size_t list_no, float* scratch) const {
    if (fingerprints_.empty()) {
        return true;
    }
    if (flat) {
        const auto& codes = static_cast<const faiss::IndexFlatCodes*>(quantizer_)->codes;
        const auto* all = reinterpret_cast<const float*>(codes.data());
        return (list_no + 1) * d_ * sizeof(float) <= codes.size() &&
               fingerprint(all + list_no * d_, d_) == fingerprints_[list_no];
    }
    quantizer_->reconstruct(faiss::idx_t(list_no), scratch);
    return fingerprint(scratch, d_) == fingerprints_[list_no];
}

std::shared_ptr<const Centroids> CentroidCache::get(
        const faiss::IndexIVF& index, const Codec& codec) {
    const std::lock_guard<std::mutex> guard(mutex_);
    if (!latest_ || !latest_->belong_to(index)) {
        latest_ = std::make_shared<Centroids>(index, codec);
    }
    return latest_;
}

std::shared_ptr<const Centroids> CentroidCache::confirm(
        const faiss::IndexIVF& index,
        const Codec& codec,
        std::shared_ptr<const Centroids> seen,
        size_t n,
        const faiss::idx_t* lists,
        size_t stride) {
    float scratch[kMaxDimension];
    bool current = true;
    if (n >= index.nlist) {
        for (size_t list_no = 0; current && list_no < index.nlist; list_no++) {
            current = seen->still_has(list_no, scratch);
        }
    } else {
        const size_t call = calls_++;
        current = call % kCallsPerTurn != 0 ||
                  seen->still_has(call / kCallsPerTurn % index.nlist, scratch);
        for (size_t i = 0; current && i < n; i++) {
            const faiss::idx_t list_no = lists[i * stride];
            current = list_no < 0 || seen->still_has(size_t(list_no), scratch);
        }
    }
    if (current) {
        return seen;
    }
    const std::lock_guard<std::mutex> guard(mutex_);
    if (latest_ == seen || !latest_) {
        latest_ = std::make_shared<Centroids>(index, codec);
    }
    return latest_;
}

void CentroidCache::set(std::shared_ptr<const Centroids> centroids) {
    const std::lock_guard<std::mutex> guard(mutex_);
    latest_.swap(centroids);
}

} // namespace faiss_tq
