#include <faiss_tq/index/kmeans/kmeans.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <tuple>

#include <faiss_tq/index/kmeans/Lloyd.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/index/partition/Centroids.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

int knob(const char* n, int v) {
    return getenv(n) ? atoi(getenv(n)) : v;
}
// A step costs the same for any number of centres up to a tile, so a group aims to fill most of
// one.
constexpr size_t kListsPerGroup = kTileCentres * 3 / 4;
constexpr size_t kSamplePerGroup = 256;
const int kPlainSteps = knob("TQ_P", 15), kStepsInGroups = knob("TQ_G", 4),
          kMendingSteps = knob("TQ_M", 6);

// Older releases of FAISS lack this field.
template <class Parameters>
auto super_kmeans(const Parameters& cp, int) -> decltype(cp.use_super_kmeans) {
    return cp.use_super_kmeans;
}
template <class Parameters>
bool super_kmeans(const Parameters&, long) {
    return false;
}

auto fields_of(const faiss::ClusteringParameters& cp) {
    return std::make_tuple(
            cp.niter, cp.nredo, cp.verbose, cp.spherical, cp.int_centroids, cp.update_index,
            cp.frozen_centroids, cp.min_points_per_centroid, cp.max_points_per_centroid, cp.seed,
            cp.decode_block_size, cp.check_input_data_for_NaNs, cp.use_faster_subsampling,
            super_kmeans(cp, 0), cp.init_method, cp.afkmc2_chain_length, cp.early_stop_threshold);
}

// Labels for k clusters, none of which crosses the border of a large group.
std::vector<uint32_t> cluster_in_groups(
        const Points& points, size_t k, bool inner_product, std::mt19937_64& random) {
    const size_t n = points.size(), count = k / kListsPerGroup;
    const std::vector<size_t> drawn = draw_sample(n, std::min(n, count * kSamplePerGroup), random);
    const Points sample = pick(points, Group(drawn.begin(), drawn.end()));
    Lloyd coarse(sample, count, inner_product, random());
    coarse.step_among_all(kPlainSteps);
    std::vector<uint32_t> labels = nearest_centres(
            {&active_kernel(), points.width, inner_product, count, coarse.centres()[0]}, points);
    std::vector<Group> groups(count);
    for (size_t point = 0; point < n; point++) {
        groups[labels[point]].push_back(uint32_t(point));
    }

    // Each group gets its share of the lists. One whose share rounds to none joins a list of the
    // next, until the borders are mended.
    std::vector<size_t> first_list = {0};
    for (size_t group = 0, before = 0; group < count; group++) {
        before += groups[group].size();
        first_list.push_back(before * k / n);
    }
    const uint64_t seed = random();
    parallel_slices(count, 1, [&](size_t group, size_t) {
        const Group& members = groups[group];
        std::vector<uint32_t> parts(members.size(), 0);
        if (const size_t lists = first_list[group + 1] - first_list[group]; lists > 1) {
            const Points own = pick(points, members);
            Lloyd fine(own, lists, inner_product, seed + group);
            fine.step_among_all(kStepsInGroups);
            parts = fine.labels();
        }
        for (size_t i = 0; i < members.size(); i++) {
            labels[members[i]] = uint32_t(first_list[group] + parts[i]);
        }
    });
    return labels;
}

// From the vectors as they came, which spares the centroids the rounding of two rotations.
std::vector<float> means_of(
        const Lloyd& lloyd, const Codec& codec, const float* x, const std::vector<size_t>& rows) {
    const size_t d = codec.layout.d;
    const std::vector<Group> groups = lloyd.groups();
    std::vector<float> centroids(groups.size() * d);
    parallel_slices(groups.size(), 1, [&](size_t list_no, size_t) {
        float* centroid = &centroids[list_no * d];
        if (groups[list_no].empty()) {
            codec.rotation.invert(lloyd.centres()[list_no], centroid);
            return;
        }
        std::vector<double> sum(d, 0.0);
        for (const uint32_t member : groups[list_no]) {
            std::transform(
                    sum.begin(), sum.end(), x + rows[member] * d, sum.begin(), std::plus<double>());
        }
        const double divisor =
                codec.inner_product
                        ? std::sqrt(std::inner_product(sum.begin(), sum.end(), sum.begin(), 0.0))
                        : double(groups[list_no].size());
        std::transform(sum.begin(), sum.end(), centroid, [&](double value) {
            return float(divisor > 0 ? value / divisor : 0);
        });
    });
    return centroids;
}

} // namespace

bool takes_fast_kmeans(const faiss::IndexIVF& index) {
    faiss::ClusteringParameters untouched = faiss::Level1Quantizer(nullptr, 1).cp;
    untouched.spherical = index.metric_type == faiss::METRIC_INNER_PRODUCT;
    return index.quantizer != nullptr && is_plain_flat(*index.quantizer) &&
           index.quantizer->d == index.d && index.quantizer->metric_type == index.metric_type &&
           index.quantizer_trains_alone == 0 && index.clustering_index == nullptr &&
           fields_of(index.cp) == fields_of(untouched);
}

std::vector<float> fast_kmeans(
        const faiss::IndexIVF& index, const Codec& codec, size_t n, const float* x) {
    const size_t k = index.nlist;
    std::mt19937_64 random(uint64_t(index.cp.seed));
    const size_t most = std::min<size_t>(k * size_t(index.cp.max_points_per_centroid), UINT32_MAX);
    const std::vector<size_t> rows = draw_sample(n, std::min(n, most), random);
    Points points(codec, rows.size());
    parallel_slices(rows.size(), 1024, [&](size_t first, size_t count) {
        for (size_t i = first; i < first + count; i++) {
            codec.rotate(x + rows[i] * codec.layout.d, points[i]);
        }
    });

    Lloyd lloyd(points, k, codec.inner_product, random());
    if (k <= 2 * kTileCentres) {
        lloyd.step_among_all(kPlainSteps);
    } else {
        lloyd.adopt(cluster_in_groups(points, k, codec.inner_product, random));
        lloyd.step_among_neighbours(kMendingSteps);
    }
    return means_of(lloyd, codec, x, rows);
}

} // namespace faiss_tq
