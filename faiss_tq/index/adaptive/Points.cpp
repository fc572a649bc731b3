#include <faiss_tq/index/adaptive/Points.h>

#include <algorithm>
#include <memory>
#include <numeric>

#include <faiss/IndexIVF.h>
#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/dispatch.h>
#include <faiss_tq/scan/Router.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

// Most calls split one list into at most this many parts. That is not worth a tile of the router.
constexpr size_t kFewParts = 8;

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
        const auto width = size_t(d);
        const bool inner_product = metric_type != faiss::METRIC_L2;
        auto score = [&](size_t i, size_t centre) {
            return (inner_product ? kernel.dot : kernel.distance)(
                    x + i * width, &centres[centre * width], width);
        };
        if (k != 1) {
            throw faiss::FaissException("k-means asks only for the nearest centre");
        }
        if (size_t(ntotal) <= kFewParts) {
            for (size_t i = 0; i < size_t(n); i++) {
                for (size_t centre = 0; centre < size_t(ntotal); centre++) {
                    const float value = score(i, centre);
                    if (centre == 0 ||
                        (inner_product ? value > distances[i] : value < distances[i])) {
                        distances[i] = value;
                        labels[i] = idx_t(centre);
                    }
                }
            }
            return;
        }
        const Router router({&kernel, width, inner_product, size_t(ntotal), centres.data()});
        parallel_slices(size_t(n), 512, [&](size_t first, size_t count) {
            router.nearest(count, x + first * width, 1, labels + first);
            for (size_t i = first; i < first + count; i++) {
                distances[i] = score(i, size_t(labels[i]));
            }
        });
    }
};

} // namespace

Group up_to(size_t n) {
    Group numbers(n);
    std::iota(numbers.begin(), numbers.end(), 0);
    return numbers;
}

Group held_entries(const CodeList& list) {
    Group held;
    for (size_t page_no = 0; page_no < list.page_count(); page_no++) {
        const Page page = list.page(page_no);
        for (size_t row = 0, rows = list.page_rows(page_no); row < rows; row++) {
            if (page.scalars(row).held()) {
                held.push_back(uint32_t(page_no * kPageRows + row));
            }
        }
    }
    return held;
}

Points pick(const Points& points, const Group& group) {
    Points picked(points.width, 0);
    picked.data.reserve(group.size() * points.width);
    for (const uint32_t member : group) {
        picked.push_back(points[member]);
    }
    return picked;
}

bool all_equal(const Points& points, const Group& group) {
    return std::all_of(group.begin(), group.end(), [&](uint32_t member) {
        return std::equal(points[member], points[member] + points.width, points[group[0]]);
    });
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
    const size_t n = std::min<size_t>(group.size(), 64);
    double sum = 0;
    for (size_t i = 0; i < n; i++) {
        sum += codec.residual_size(points[group[i * group.size() / n]], anchor);
    }
    return float(sum / double(n));
}

std::vector<Group> cluster(const Codec& codec, const Points& points, size_t k) {
    Assigner assigner(codec);
    faiss::Level1Quantizer trainer(&assigner, k);
    trainer.cp.niter = 5;
    trainer.cp.spherical = codec.inner_product;
    trainer.cp.min_points_per_centroid = 1;
    trainer.cp.max_points_per_centroid = 64;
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
