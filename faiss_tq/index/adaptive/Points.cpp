#include <faiss_tq/index/adaptive/Points.h>

#include <algorithm>
#include <memory>
#include <numeric>

#include <faiss/IndexIVF.h>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/dispatch.h>
#include <faiss_tq/scan/Router.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

// The assignment step of k-means, on the router.
struct Assigner final : faiss::Index {
    std::vector<float> centres;

    explicit Assigner(const Codec& codec)
        : faiss::Index(idx_t(codec.layout.padded_d), metric_of(codec)) {}

    void add(idx_t n, const float* x) override {
        centres.insert(centres.end(), x, x + n * d);
        ntotal += n;
    }
    void reset() override {
        centres.clear();
        ntotal = 0;
    }
    void search(
            idx_t n,
            const float* x,
            idx_t k,
            float* distances,
            idx_t* labels,
            const faiss::SearchParameters*) const override {
        const Kernel& kernel = active_kernel();
        const auto width = size_t(d), wanted = size_t(k);
        const bool inner_product = metric_type != faiss::METRIC_L2;
        const Router router(kernel, width, inner_product, size_t(ntotal), centres.data());
        parallel_slices(size_t(n), 512, [&](size_t first, size_t count) {
            router.nearest(count, x + first * width, wanted, labels + first * wanted);
            for (size_t i = first * wanted; i < (first + count) * wanted; i++) {
                distances[i] = (inner_product ? kernel.dot : kernel.distance)(
                        x + i / wanted * width, &centres[size_t(labels[i]) * width], width);
            }
        });
    }
};

} // namespace

Group everyone(const Points& points) {
    Group group(points.size());
    std::iota(group.begin(), group.end(), 0);
    return group;
}

std::vector<float> mean_of(const Points& points, const Group& group) {
    std::vector<float> mean(points.width, 0.0f);
    const float share = 1 / float(group.size());
    for (const uint32_t member : group) {
        const float* point = points[member];
        for (size_t i = 0; i < points.width; i++) {
            mean[i] += point[i] * share;
        }
    }
    return mean;
}

float spread_of(const Codec& codec, const Points& points, const Group& group, const float* anchor) {
    double sum = 0;
    for (const uint32_t member : group) {
        sum += codec.residual_size(points[member], anchor);
    }
    return float(sum / double(group.size()));
}

std::vector<Group> cluster(const Codec& codec, const Points& points, size_t k) {
    Assigner assigner(codec);
    faiss::Level1Quantizer trainer(&assigner, k);
    trainer.cp.niter = 6;
    trainer.cp.spherical = codec.inner_product;
    trainer.cp.min_points_per_centroid = 1;
    trainer.cp.max_points_per_centroid = 128;
    trainer.cp.check_input_data_for_NaNs = false;
    trainer.train_q1(points.size(), points.data.data(), false, assigner.metric_type);

    std::vector<idx_t> labels(points.size());
    assigner.assign(idx_t(points.size()), points.data.data(), labels.data());
    std::vector<Group> groups(k);
    for (size_t i = 0; i < labels.size(); i++) {
        groups[size_t(labels[i])].push_back(uint32_t(i));
    }
    return groups;
}

} // namespace faiss_tq
