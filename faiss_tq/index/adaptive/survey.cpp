#include <faiss_tq/index/adaptive/survey.h>

#include <algorithm>
#include <cmath>

#include <faiss_tq/index/adaptive/Points.h>
#include <faiss_tq/index/ivf/spill.h>
#include <faiss_tq/index/recall/TrialSearch.h>
#include <faiss_tq/kernels/dispatch.h>
#include <faiss_tq/kernels/scattered.h>

namespace faiss_tq {

namespace {

constexpr size_t kNeighbours = 10;
// The queries that a shape rests on, and the most of them that one upkeep runs.
constexpr size_t kQueries = 192, kMostAtOnce = 32;

// A neighbour's lists are chosen anew, so this also tells what a spill would give that it lacks.
void count_neighbours(
        const Partition& partition,
        const Centroids& current,
        const std::vector<uint32_t>& ranks,
        const Points& neighbours,
        Shape& shape) {
    const RankingBatch nearest;
    current.rank(
            neighbours.size(), neighbours.data.data(),
            Spiller::depth(partition, partition.index.nlist, kAutoSpill), {}, nearest.data());
    Spiller spiller(partition.codec, current);
    for (size_t i = 0; i < neighbours.size() && nearest[i].reaches(0); i++) {
        uint32_t lists[kAutoSpill], first = uint32_t(partition.index.nlist);
        std::fill_n(lists, kAutoSpill, nearest[i][0].list_no);
        spiller.choose(neighbours[i], lists[0], nearest[i], kAutoSpill, lists);
        for (int spill = 1; spill <= kAutoSpill; spill++) {
            first = std::min(first, ranks[lists[spill - 1]]);
            shape.count(spill, first);
        }
    }
}

// The rows of x that are nearest to some others, but for their copies.
std::vector<Results> nearest_rows(
        const Codec& codec, size_t n, const float* x, const size_t* rows, size_t count) {
    const ScanContext context = {codec, active_kernel(), {}};
    const size_t d = codec.layout.d;
    Points queries(codec, count), row(codec, 1);
    std::vector<Results> nearest(count);
    std::vector<float> own_costs;
    for (size_t q = 0; q < count; q++) {
        std::copy_n(x + rows[q] * d, d, queries[q]);
        own_costs.push_back(context.exact_cost(queries[q], queries[q]));
        nearest[q].reset(kNeighbours);
    }
    for (size_t i = 0; i < n; i++) {
        std::copy_n(x + i * d, d, row[0]);
        for (size_t q = 0; q < count; q++) {
            const float cost = context.exact_cost(queries[q], row[0]);
            if (cost <= nearest[q].limit() && cost != own_costs[q]) {
                nearest[q].offer({cost, i, int64_t(i)});
            }
        }
    }
    return nearest;
}

} // namespace

void survey_index(const Partition& partition, size_t changes, Shape& shape) {
    const double changed = std::min(double(changes) / double(partition.stored()), 1.0);
    // A large index is owed a fraction of a query, which it gets now and then.
    const uint64_t serial = partition.tally().arrivals;
    const double dither = double(scattered(serial) >> 40) / (1 << 24);
    const size_t n = std::min(size_t(kQueries * changed + dither), kMostAtOnce);
    shape.fade(float(1 - changed));
    if (n == 0) {
        return;
    }
    const std::vector<Slot> selves = TrialSearch::draw(partition, serial, n);
    const std::vector<float> x = TrialSearch::vectors_at(partition, selves);
    const TrialSearch search(
            partition, x.data(), selves, std::vector(n, kNeighbours + 1),
            TrialSearch::Width::first);
    for (size_t i = 0; i < n; i++) {
        Points neighbours(partition.codec, search.found[i].size());
        for (size_t j = 0; j < neighbours.size(); j++) {
            partition.rows()->read(search.found[i][j].slot, neighbours[j]);
        }
        count_neighbours(partition, *search.centroids, search.ranks(i), neighbours, shape);
    }
}

Shape survey_vectors(const Partition& partition, size_t n, const float* x) {
    const Codec& codec = partition.codec;
    const size_t d = codec.layout.d, nlist = partition.index.nlist, count = kQueries / 2;
    std::vector<size_t> rows(count);
    for (size_t q = 0; q < count; q++) {
        rows[q] = (2 * q + 1) * n / (2 * count);
    }
    std::vector<Results> nearest(count);
    parallel_slices(count, count / 8, [&](size_t first, size_t some) {
        std::vector<Results> found = nearest_rows(codec, n, x, &rows[first], some);
        std::move(found.begin(), found.end(), &nearest[first]);
    });
    const auto current = partition.all_centroids();
    Shape shape;
    for (size_t q = 0; q < count; q++) {
        const std::vector<Hit>& hits = nearest[q].sorted();
        Points query(codec, 1), neighbours(codec, hits.size());
        codec.rotate(x + rows[q] * d, query[0]);
        for (size_t i = 0; i < hits.size(); i++) {
            codec.rotate(x + hits[i].slot * d, neighbours[i]);
        }
        std::vector<int64_t> order(TrialSearch::first_lists(nlist));
        current->router().nearest(1, query[0], order.size(), order.data());
        std::vector<uint32_t> ranks(nlist, uint32_t(order.size()));
        for (uint32_t rank = 0; rank < order.size() && order[rank] >= 0; rank++) {
            ranks[size_t(order[rank])] = rank;
        }
        count_neighbours(partition, *current, ranks, neighbours, shape);
    }
    return shape;
}

} // namespace faiss_tq
