#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/store/RowStore.h>

namespace faiss_tq {

/// Rotated vectors, end to end.
struct Points {
    size_t width;
    AlignedVector<float> data;

    Points(size_t width_in, size_t n) : width(width_in), data(n * width) {}
    explicit Points(const Codec& codec, size_t n = 0) : Points(codec.layout.padded_d, n) {}

    size_t size() const {
        return data.size() / width;
    }
    float* operator[](size_t i) {
        return &data[i * width];
    }
    const float* operator[](size_t i) const {
        return &data[i * width];
    }
    void push_back(const float* point) {
        data.insert(data.end(), point, point + width);
    }
};

/// Some of a set of points, by their numbers.
using Group = std::vector<uint32_t>;

/// The numbers below n.
Group up_to(size_t n);

/// The vectors of some rows.
Points read(const RowStore& store, const std::vector<Slot>& slots);

Points pick(const Points& points, const Group& group);

bool all_equal(const Points& points, const Group& group);

std::vector<float> mean_of(const Points& points, const Group& group);

/// The mean squared residual that a group would be encoded with, from a sample of it.
float spread_of(const Codec& codec, const Points& points, const Group& group, const float* anchor);

/// Splits points into k groups by k-means; some may be empty. k is at most their number.
std::vector<Group> cluster(const Codec& codec, const Points& points, size_t k);

} // namespace faiss_tq
