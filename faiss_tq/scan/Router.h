#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/cache_line.h>

namespace faiss_tq {

/// The short cuts that a choice of lists may take.
struct Routing {
    /// Each list is somewhere in its round (rounds.h), in place of nearest first.
    bool by_rounds = false;
    /// The lists that taper.h leaves out become -1.
    bool taper = false;
};

/** Finds a vector's nearest centres, as a flat index would, from a quarter of the bytes.
 *
 * Centres and queries are rounded to bytes and scaled so that no inner product leaves 16 bits; the
 * sums may then wrap on the way. Every centre that rounding could have misplaced is scored again in
 * float. Immutable, so threads may share it.
 */
class Router {
 public:
    /// `centres` are n rotated vectors, which must outlive the router.
    Router(const Kernel& kernel,
           size_t padded_d,
           bool inner_product,
           size_t n,
           const float* centres);

    /// Writes the k nearest centres of each of n rotated queries. k is at most the number of
    /// centres.
    void nearest(size_t n, const float* queries, size_t k, int64_t* out, Routing how = {}) const;

 private:
    struct Query;
    struct Scratch;

    void round_query(const float* x, Query& query) const;
    void sort_exactly(const float* x, uint32_t* centres, size_t n, Scratch& scratch) const;
    void partition(const float* x, const Query& query, size_t n, size_t k, Scratch& scratch) const;
    size_t taper(const float* x, const Query& query, size_t n, size_t k, Scratch& scratch) const;
    void choose(
            const float* x,
            const Query& query,
            size_t k,
            Routing how,
            Scratch& scratch,
            int64_t* out) const;

    const Kernel& kernel_;
    size_t padded_d_;
    bool inner_product_;
    size_t size_;
    const float* centres_;

    float reach_;                           ///< the norm that vectors are scaled to
    float longest_ = 0, coarsest_step_ = 0; ///< over the centres
    AlignedVector<float> mean_, weights_, bias_;
    AlignedVector<int8_t> tiles_;
    AlignedVector<int16_t> starts_;
};

} // namespace faiss_tq
