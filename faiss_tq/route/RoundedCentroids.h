#pragma once

#include <cstdint>
#include <vector>

#include <faiss_tq/codec/Frame.h>
#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/route/CentroidView.h>

namespace faiss_tq {

/// A query less the centroids' mean, or under inner product less its projection on that.
struct CentredQuery {
    Frame frame;
    float weight = 1;  ///< of the mean
    float product = 0; ///< with the mean, under inner product
    float norm = 0;    ///< of the query itself, under inner product
};

/// Centroids less their mean, at a byte a coordinate. Immutable, so threads may share it.
class RoundedCentroids {
 public:
    /// The centroids' floats must outlive this.
    RoundedCentroids(const CentroidView& centroids, const float* mean);

    /// The costs of n centroids. Where bytes would err by a hundredth of the distance, as within a
    /// tight group, it uses the floats.
    void costs(
            const float* query,
            const CentredQuery& centred,
            const uint32_t* numbers,
            size_t n,
            float* out) const;

 private:
    struct Scalars {
        float step, norm;
        float term; ///< |c - mean|^2, or under inner product <mean, c - mean>
    };

    CentroidView centroids_;
    AlignedVector<int8_t> bytes_;
    std::vector<Scalars> scalars_;
};

} // namespace faiss_tq
