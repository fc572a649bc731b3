#pragma once

#include <cstddef>
#include <cstdint>

#include <faiss_tq/scan/Page.h>
#include <faiss_tq/scan/Ranking.h>

namespace faiss_tq {

/** Ranks centres as the scan ranks vectors: by their signs about their mean, and then the hopeful
 * ones in floats.
 *
 * It reads an eighth of what a Router does. Now and then it passes over a centre that belongs among
 * the last ranks, for the next best. Immutable, so threads may share it.
 */
class SignRouter {
 public:
    /// Whether the signs of so many centres save more than their doubt costs.
    static bool pays(size_t d, size_t centres);

    /// The centres have d coordinates, and their floats must outlive the router.
    SignRouter(const Centres& centres, size_t d);
    SignRouter(const SignRouter&) = delete;

    /// Starts a ranking for each of n rotated queries. `margin` is the cascade's.
    void rank(size_t n, const float* queries, Depth depth, float margin, Ranking* out) const;

 private:
    struct Query;

    Page page(size_t first) const;
    void prepare(const float* x, float margin, Query& query) const;

    Centres centres_;
    CodeLayout layout_;
    AlignedVector<float> mean_;
    float mean_norm_ = 0;
    float usual_norm_ = 0; ///< the median distance of a centre from the mean
    AlignedVector<uint8_t> pages_;
};

} // namespace faiss_tq
