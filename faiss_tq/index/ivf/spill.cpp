#include <faiss_tq/index/ivf/spill.h>

#include <algorithm>
#include <cfloat>
#include <cmath>

#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

// The nearest lists among which the others are chosen. Upkeep places a vector several times over,
// so an adaptive index looks at fewer where more would gain little.
constexpr size_t kChoices = 24, kFewChoices = 12;
// A query misses a vector's list where it points along the residual there. So, as in SOAR (Sun and
// others, 2023), a further list should be near, and leave a residual across the earlier ones. This
// is the weight of the second against the first.
constexpr float kOverlapWeight = 4;

thread_local std::unique_ptr<Ranking[]> idle_rankings;

} // namespace

RankingBatch::RankingBatch()
    : rankings_(idle_rankings ? std::move(idle_rankings) : std::make_unique<Ranking[]>(kSize)) {}

RankingBatch::~RankingBatch() {
    idle_rankings = std::move(rankings_);
}

// An adaptive index has no quantizer of the user's to agree with.
Depth Spiller::depth(const Partition& partition, size_t nlist, int spill) {
    const bool few = partition.index.adaptive &&
                     (spill == 2 || !partition.tally().shape.is_scattered(nlist));
    const size_t most = few ? kFewChoices : kChoices;
    const size_t choices = std::min(spill > 1 ? most : 2, nlist);
    return {choices, choices, false, partition.index.adaptive};
}

Spiller::Spiller(const Codec& codec, const Centroids& current) : centroids_(current.view()) {
    centroids_.inner_product = codec.inner_product;
}

// Under inner product, the loss leaves out the squared vector, which is the same for all.
Spiller::Choice Spiller::choice_of(uint32_t list_no, float cost) const {
    if (!centroids_.inner_product) {
        return {list_no, 1, cost};
    }
    const float norm = centroids_.norms[list_no], along = norm > 0 ? -cost / norm : 0;
    return {list_no, norm > 0 ? along / norm : 0, -along * std::abs(along)};
}

void Spiller::note_direction(
        const float* vector, const Choice& chosen, Direction& direction) const {
    const Kernel& kernel = *centroids_.kernel;
    const size_t padded_d = centroids_.padded_d;
    direction.residual.resize(padded_d);
    float* residual = direction.residual.data();
    const float size =
            kernel.subtract(vector, chosen.weight, centroids_[chosen.list_no], padded_d, residual)
                    .norm2;
    direction.of_vector = kernel.dot(residual, vector, padded_d);
    direction.per_square = size > FLT_MIN ? kOverlapWeight / size : 0;
}

// Losses only grow, so a choice that is behind already needs no more work.
Spiller::Choice Spiller::take_best(size_t directions) {
    auto best = choices_.end();
    for (auto choice = choices_.begin(); choice != choices_.end(); ++choice) {
        auto leads = [&] { return best == choices_.end() || choice->loss < best->loss; };
        while (choice->compared < directions && leads()) {
            const Direction& direction = directions_[choice->compared++];
            const float of_centroid = centroids_.kernel->dot(
                    direction.residual.data(), centroids_[choice->list_no], centroids_.padded_d);
            const float overlap = direction.of_vector - choice->weight * of_centroid;
            choice->loss += overlap * direction.per_square * overlap;
        }
        best = leads() ? choice : best;
    }
    const Choice taken = *best;
    choices_.erase(best);
    return taken;
}

void Spiller::choose(
        const float* vector, uint32_t home, Ranking& nearest, int spill, uint32_t* lists) {
    lists[0] = home;
    if (spill == 1) {
        return;
    }
    const bool comparable = nearest.is_by(centroids_.inner_product);
    choices_.clear();
    for (size_t rank = 0; nearest.reaches(rank); rank++) {
        if (const auto [list_no, cost] = nearest[rank]; list_no != kNone && list_no != home) {
            choices_.push_back(
                    choice_of(list_no, comparable ? cost : centroids_.cost(vector, list_no)));
        }
    }
    Choice last = choice_of(home, centroids_.cost(vector, home));
    for (size_t i = 1; i < size_t(spill) && !choices_.empty(); i++) {
        note_direction(vector, last, directions_[i - 1]);
        last = take_best(i);
        lists[i] = last.list_no;
    }
}

void post(
        const Codec& codec,
        const float* vector,
        const Anchor& anchor,
        Placements& placements,
        size_t i) {
    placements.scalars[i] = make_posting(
            active_kernel(), codec.layout, codec.inner_product, vector, anchor,
            &placements.signs[i * placements.sign_bytes]);
}

Placements place_from_codes(
        const Partition& partition,
        const RowStore& store,
        size_t n,
        int spill,
        size_t width,
        const std::function<uint32_t(size_t i, float* rotated)>& read) {
    const Codec& codec = partition.codec;
    const size_t d = codec.layout.d, padded_d = codec.layout.padded_d;
    Placements placements(codec.layout, n, width);
    const auto current = partition.all_centroids();
    parallel_slices(n, RankingBatch::kSize, [&](size_t first, size_t count) {
        AlignedVector<float> rotated(count * padded_d), x(current->flat ? 0 : count * d);
        std::vector<uint32_t> homes(count);
        const RankingBatch nearest;
        for (size_t i = 0; i < count; i++) {
            homes[i] = read(first + i, &rotated[i * padded_d]);
            if (!x.empty()) {
                codec.rotation.invert(&rotated[i * padded_d], &x[i * d]);
            }
        }
        if (spill > 1) {
            partition.rank_lists(
                    count, x.data(), rotated.data(),
                    Spiller::depth(partition, partition.index.nlist, spill), nearest.data());
        }
        Spiller spiller(codec, *current);
        for (size_t i = 0; i < count; i++) {
            const float* vector = &rotated[i * padded_d];
            const size_t at = (first + i) * placements.width;
            if (homes[i] != kNone) {
                spiller.choose(vector, homes[i], nearest[i], spill, &placements.lists[at]);
            }
            for (size_t j = at; j < at + placements.width && placements.lists[j] != kNone; j++) {
                post(codec, vector, store.anchor_of_list(placements.lists[j]), placements, j);
            }
        }
    });
    return placements;
}

} // namespace faiss_tq
