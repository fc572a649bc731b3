#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <optional>
#include <typeinfo>
#include <vector>

#include <faiss/IndexIVF.h>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/index/ForkSafeMutex.h>
#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/route/Router.h>
#include <faiss_tq/route/SignRouter.h>
#include <faiss_tq/scan/ScanSettings.h>

namespace faiss_tq {

/// Whether a quantizer is an exact flat index, by L2 or inner product, with no behaviour added.
bool is_plain_flat(const faiss::Index& quantizer);

/// A coarse quantizer's centroids at one moment, rotated. Immutable.
class Centroids {
 public:
    Centroids(const faiss::IndexIVF& index, const Codec& codec);
    /// Those that a flat quantizer is about to get. Centroid i is that of list sources[i] in
    /// `before`, unless that is kNone.
    Centroids(
            const Centroids& before,
            const Codec& codec,
            const float* centroids,
            const std::vector<uint32_t>& sources);
    Centroids(const Centroids&) = delete;

    /// Whether the quantizer is plain and flat. Any other chooses a vector's list itself.
    const bool flat;
    /// Whether the functions below can be used: an index with neither a flat quantizer nor
    /// residuals need not reconstruct its centroids.
    bool are_known() const {
        return !rotated_.empty();
    }

    /// The routers are made on first use.
    const Router& router() const;
    /// Starts a ranking for each of n rotated queries, by the router that suits the depth.
    void rank(
            size_t n,
            const float* queries,
            Depth depth,
            const ScanSettings& settings,
            Ranking* out) const;

    const float* operator[](size_t list_no) const {
        return rotated_.data() + list_no * padded_d_;
    }

    /// By the quantizer's metric.
    const CentroidView& view() const {
        return view_;
    }

    /// Whether these were read from the index's present quantizer, at its present size.
    bool belong_to(const faiss::IndexIVF& index) const;

    /// Whether the quantizer still has the same centroid for a list. `scratch` holds d floats.
    bool still_has(size_t list_no, float* scratch) const;

 private:
    void take(size_t list_no, const float* centroid, const Codec& codec);

    const faiss::Index* quantizer_;
    const std::type_info* type_; ///< as another quantizer may get the same address
    size_t nlist_, d_, padded_d_;
    bool by_residual_;
    AlignedVector<float> rotated_;
    std::vector<float> norms_;
    std::vector<uint64_t> fingerprints_;
    CentroidView view_;
    mutable std::once_flag router_made_, sign_router_made_;
    mutable std::optional<Router> router_;
    mutable std::optional<SignRouter> sign_router_;
};

/** Keeps an index's Centroids current. Thread-safe.
 *
 * FAISS and its users change a quantizer without telling its index, and comparing all centroids
 * would cost more than a lone query does. So a call confirms each vector's nearest centroid, or the
 * lists that its caller chose, or all of them if that is no more work. Every few calls, one more is
 * confirmed in turn.
 */
class CentroidCache {
 public:
    /// The latest centroids, not yet confirmed.
    std::shared_ptr<const Centroids> get(const faiss::IndexIVF& index, const Codec& codec);

    /// `seen` if it is right for n lists, whose numbers lie `stride` apart, and otherwise new
    /// centroids. Negative lists are skipped.
    std::shared_ptr<const Centroids> confirm(
            const faiss::IndexIVF& index,
            const Codec& codec,
            std::shared_ptr<const Centroids> seen,
            size_t n,
            const faiss::idx_t* lists,
            size_t stride = 1);

    /// Null makes the next call read the quantizer.
    void set(std::shared_ptr<const Centroids> centroids);

 private:
    ForkSafeMutex mutex_;
    std::shared_ptr<const Centroids> latest_;
    std::atomic<size_t> calls_{0};
};

} // namespace faiss_tq
