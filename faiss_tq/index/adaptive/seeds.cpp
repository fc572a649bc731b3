#include <faiss_tq/index/adaptive/seeds.h>

#include <algorithm>
#include <unordered_set>

#include <faiss_tq/index/recall/TrialSearch.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

constexpr size_t kTriesPerSeed = 12;
// A try looks at so many neighbours in so many lists, and a seed at its postings' worth in more.
constexpr size_t kNeighbourhood = 48, kListsOfTry = 8, kListsOfSeed = 32;
constexpr size_t kFewestMembers = 8;

// The k nearest vectors to each point, roughly.
std::vector<std::vector<Slot>> neighbours_of(
        const Partition& partition,
        const Centroids& current,
        const Points& points,
        size_t k,
        size_t lists) {
    ScanContext context = {partition.codec, active_kernel(), {}};
    context.margin = 0;
    const StopRule rule(std::min(lists, partition.index.nlist));
    const QueryBatch::Handle batch = QueryBatch::load(partition.codec, 0, nullptr);
    ListsCorpus corpus(partition, current, nullptr);
    Ranking ranking;
    Results results;
    std::vector<std::vector<Slot>> found(points.size());
    for (size_t i = 0; i < points.size(); i++) {
        current.rank(1, points[i], {rule.nprobe, rule.nprobe, false, true}, {}, &ranking);
        results.reset(k);
        batch->scan.begin(context, corpus, 1, points[i], &results);
        batch->scan.run(&ranking, rule);
        for (const Hit& hit : results.sorted()) {
            found[i].push_back(hit.slot);
        }
    }
    return found;
}

struct Candidate {
    std::vector<Slot> slots;
    Group members;
    std::vector<float> centroid;
    double gain = 0; ///< what it takes off its members' costs

    // A few steps of k-means for this one centroid, against the homes that the vectors have.
    Candidate(const Partition& partition, const CentroidView& homes, std::vector<Slot> near)
        : slots(std::move(near)), members(up_to(slots.size())) {
        const Points points = read(*partition.rows(), slots);
        std::vector<float> present(slots.size());
        for (size_t i = 0; i < slots.size(); i++) {
            present[i] = homes.cost(points[i], partition.home_of(slots[i]));
        }
        for (int step = 0; step < 2 && members.size() >= kFewestMembers; step++) {
            centroid = mean_of(points, members);
            if (const float norm = homes.norm(centroid.data()); homes.inner_product && norm > 0) {
                std::for_each(centroid.begin(), centroid.end(), [&](float& x) { x /= norm; });
            }
            const CentroidView own = {
                    homes.kernel, points.width, homes.inner_product, 1, centroid.data()};
            members.clear();
            gain = 0;
            for (uint32_t i = 0; i < points.size(); i++) {
                if (const float saved = present[i] - own.cost(points[i], 0); saved > 0) {
                    members.push_back(i);
                    gain += saved;
                }
            }
        }
    }
};

} // namespace

std::vector<Seed> find_seeds(
        const Partition& partition, const Centroids& current, size_t most, size_t fair_share) {
    if (most == 0 || partition.stored() == 0) {
        return {};
    }
    const size_t tries = kTriesPerSeed * most;
    const Points drawn = read(
            *partition.rows(), TrialSearch::draw(partition, partition.tally().arrivals, tries));
    std::vector<Candidate> candidates;
    for (std::vector<Slot>& near : neighbours_of(
                 partition, current, drawn, std::min(kNeighbourhood, fair_share / 2),
                 kListsOfTry)) {
        candidates.emplace_back(partition, current.view(), std::move(near));
    }
    std::stable_sort(candidates.begin(), candidates.end(), [](const auto& a, const auto& b) {
        return a.gain > b.gain;
    });

    std::vector<Seed> seeds;
    Points centroids(partition.codec);
    std::unordered_set<Slot> taken;
    for (const Candidate& candidate : candidates) {
        const Group& members = candidate.members;
        auto is_taken = [&](uint32_t member) { return taken.count(candidate.slots[member]) > 0; };
        if (seeds.size() == most || members.size() < kFewestMembers ||
            std::any_of(members.begin(), members.end(), is_taken)) {
            continue;
        }
        // Reading these few again is quicker than keeping all tries' vectors.
        if (Points points = read(*partition.rows(), candidate.slots); !all_equal(points, members)) {
            taken.insert(candidate.slots.begin(), candidate.slots.end());
            centroids.push_back(candidate.centroid.data());
            seeds.push_back({std::move(points), members, {}});
        }
    }
    std::vector<std::vector<Slot>> around = neighbours_of(
            partition, current, centroids, size_t(partition.spill()) * fair_share, kListsOfSeed);
    for (size_t i = 0; i < seeds.size(); i++) {
        seeds[i].around = std::move(around[i]);
    }
    return seeds;
}

} // namespace faiss_tq
