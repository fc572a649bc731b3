#pragma once

#include <atomic>
#include <memory>
#include <mutex>
#include <optional>
#include <vector>

#include <faiss/IndexIVF.h>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/index/ForkSafeMutex.h>
#include <faiss_tq/scan/Router.h>
#include <faiss_tq/scan/ScanSettings.h>
#include <faiss_tq/scan/SignRouter.h>

namespace faiss_tq {

/// Whether a quantizer is an exact flat index, by L2 or inner product, with no behaviour added.
bool is_plain_flat(const faiss::Index& quantizer);

/// A coarse quantizer's centroids at one moment, rotated. Immutable.
class Centroids {
 public:
    Centroids(const faiss::IndexIVF& index, const Codec& codec);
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

    float norm(size_t list_no) const {
        return norms_[list_no];
    }

    /// Whether these were read from the index's present quantizer, at its present size.
    bool belong_to(const faiss::IndexIVF& index) const;

    /// Whether the quantizer still has the same centroid for a list. `scratch` holds d floats.
    bool still_has(size_t list_no, float* scratch) const;

 private:
    const faiss::Index* quantizer_;
    size_t nlist_, d_, padded_d_;
    bool by_residual_;
    AlignedVector<float> rotated_;
    std::vector<float> norms_;
    std::vector<uint64_t> fingerprints_;
    Centres centres_;
    mutable std::once_flag routers_made_;
    mutable std::optional<Router> router_;
    mutable std::optional<SignRouter> sign_router_; ///< where it pays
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

    void clear();

 private:
    ForkSafeMutex mutex_;
    std::shared_ptr<const Centroids> latest_;
    std::atomic<size_t> calls_{0};
};

} // namespace faiss_tq
