#include <faiss_tq/index/kmeans/kmeans.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <tuple>

#include <faiss_tq/index/kmeans/Clusters.h>
#include <faiss_tq/index/kmeans/Shortlists.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/index/partition/Centroids.h>
#include <faiss_tq/route/Router.h>

namespace faiss_tq {

namespace {

// In the steps marked, each point looks for its nearest centroids anew. They move most early on.
constexpr bool kLooks[] = {true, false, true, false, false, true, false, false, false};
// A centroid mostly goes on the way that it went, so stepping past the mean saves steps. From 2 on
// it would swing for ever.
constexpr float kStride = 1.8f;
// A point looks among at most so many centroids, around its region of about so many, so that the
// time for a point does not grow with nlist.
constexpr size_t kMostInSight = 4096, kCentroidsPerRegion = 512;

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

Clusters run_kmeans(const Codec& codec, const Points& points, size_t k, uint64_t seed);

void look_by_region(
        const Codec& codec,
        const Points& points,
        const Clusters& clusters,
        uint64_t seed,
        Shortlists& shortlists) {
    const Points& centroids = clusters.centroids();
    const Points regions =
            run_kmeans(codec, centroids, centroids.size() / kCentroidsPerRegion, seed).centroids();
    shortlists.renew(up_to(points.size()), clusters.view(regions), up_to(regions.size()));
    const std::vector<uint32_t> region_of = shortlists.firsts();
    std::vector<Group> members(regions.size());
    for (size_t point = 0; point < points.size(); point++) {
        members[region_of[point]].push_back(uint32_t(point));
    }
    const Router router(clusters.view(centroids));
    std::vector<int64_t> near(kMostInSight);
    for (size_t region = 0; region < regions.size(); region++) {
        router.nearest(1, regions[region], near.size(), near.data());
        const Group in_sight(near.begin(), near.end());
        shortlists.renew(members[region], clusters.view(pick(centroids, in_sight)), in_sight);
    }
}

Clusters run_kmeans(const Codec& codec, const Points& points, size_t k, uint64_t seed) {
    Clusters clusters(points, k, codec.inner_product, seed);
    const CentroidView centroids = clusters.view(clusters.centroids());
    Shortlists shortlists(points, codec.layout.d, k);
    constexpr size_t kSteps = std::size(kLooks);
    for (size_t step = 0; step < kSteps; step++) {
        if (kLooks[step] && k > kMostInSight) {
            look_by_region(codec, points, clusters, seed, shortlists);
        } else if (kLooks[step]) {
            shortlists.renew(up_to(points.size()), centroids, up_to(k));
        }
        // Its own centroid may have been out of sight, or have just been put on the point.
        for (size_t point = 0; point < points.size(); point++) {
            if (const uint32_t own = clusters.label(point); own != kNone) {
                shortlists.include(point, own);
            }
        }
        // The last step starts from true means, and ends on them.
        clusters.adopt(
                kLooks[step] && k <= kMostInSight ? shortlists.firsts()
                                                  : shortlists.nearest(centroids),
                step == 0 || step + 2 >= kSteps ? 1 : kStride);
    }
    return clusters;
}

// From the vectors as they came, which spares the centroids the rounding of two rotations.
std::vector<float> means_of(
        const Clusters& clusters,
        const Codec& codec,
        const float* x,
        const std::vector<size_t>& rows) {
    const size_t d = codec.layout.d;
    const std::vector<Group> groups = clusters.groups();
    std::vector<float> centroids(groups.size() * d);
    parallel_slices(groups.size(), 1, [&](size_t list_no, size_t) {
        float* centroid = &centroids[list_no * d];
        if (groups[list_no].empty()) {
            codec.rotation.invert(clusters.centroids()[list_no], centroid);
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
        const faiss::ClusteringParameters& cp,
        const Codec& codec,
        size_t k,
        size_t n,
        const float* x) {
    std::mt19937_64 random(uint64_t(cp.seed));
    const size_t most = std::min<size_t>(k * size_t(cp.max_points_per_centroid), UINT32_MAX);
    const std::vector<size_t> rows = draw_sample(n, std::min(n, most), random);
    Points points(codec, rows.size());
    parallel_slices(rows.size(), 1024, [&](size_t first, size_t count) {
        for (size_t i = first; i < first + count; i++) {
            codec.rotate(x + rows[i] * codec.layout.d, points[i]);
        }
    });

    return means_of(run_kmeans(codec, points, k, random()), codec, x, rows);
}

} // namespace faiss_tq
