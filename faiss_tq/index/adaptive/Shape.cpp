#include <faiss_tq/index/adaptive/Shape.h>

#include <algorithm>
#include <cmath>
#include <numeric>

#include <faiss_tq/route/RecallCurve.h>

namespace faiss_tq {

namespace {

// A shape is chosen to find from this to that share of the neighbours, as the usual targets do.
constexpr double kLeastRecall = 0.95, kMostRecall = 0.99;
// With fewer neighbours counted, those shares are too uncertain.
constexpr double kFewestNeighbours = 500;
// The stop rule visits about this share of the lists that a fixed nprobe would need.
constexpr double kVisited = 0.6;
// As the lists multiply, those to visit grow as this power of their number.
constexpr double kGrowth = 0.5;
// In scanned postings: ranking a centroid, whose signs stay in the cache, and the rest of a search.
constexpr double kCentroidPrice = 0.8, kFixedPrice = 2000;
// What a further posting of each vector, and twice the lists, must save of a search's time. The
// present choice is given half of that, so that it does not swing.
constexpr double kSpillGain = 0.05, kListsGain = 0.02;

// Another spill rewrites every list and outdates the calibration, so from this size it must save
// more. So must fewer lists, since those that were made are paid for.
constexpr size_t kSettled = 50000;

// No list is aimed to be under 64 vectors: it would be mostly its fixed price.
size_t lists_at(double per_root, size_t vectors) {
    return std::max<size_t>(
            std::min(size_t(per_root * std::sqrt(double(vectors))), vectors / 64), 1);
}

bool has_enough(const std::array<float, Shape::kSteps>& met) {
    return std::accumulate(met.begin(), met.end(), 0.0) >= kFewestNeighbours;
}

// A geometric mean over that range, which is steadier than the count for any one share.
double lists_needed(const std::array<float, Shape::kSteps>& met) {
    const double all = std::accumulate(met.begin(), met.end(), 0.0);
    double found = 0, steps = 0;
    for (const float weight : met) {
        found += weight / all;
        steps += (kMostRecall - std::clamp(found, kLeastRecall, kMostRecall)) /
                 (kMostRecall - kLeastRecall);
    }
    return std::exp2(steps / Shape::kStepsPerDoubling);
}

} // namespace

void Shape::count(int spill, size_t rank) {
    const double step = std::ceil(kStepsPerDoubling * std::log2(double(rank + 1)) - 1e-9);
    met[size_t(spill - 1)][std::min(size_t(step), kSteps - 1)]++;
}

void Shape::fade(float kept) {
    for (auto& weights : met) {
        std::for_each(weights.begin(), weights.end(), [&](float& weight) { weight *= kept; });
    }
}

size_t Shape::nlist_for(size_t vectors) const {
    return lists_at(lists_per_root, vectors);
}

bool Shape::is_scattered(size_t nlist) const {
    constexpr double kScatteredShare = 0.03;
    return !has_enough(met[0]) || lists_needed(met[0]) >= kScatteredShare * double(nlist);
}

int Shape::choose(
        size_t d, size_t vectors, size_t nlist, int spill, bool spill_is_fixed, bool is_new) {
    if (!has_enough(met[0])) {
        return spill;
    }
    const int present = spill;
    const float present_per_root = lists_per_root;
    const bool settled = !is_new && vectors >= kSettled;
    const double favour = settled ? 2.5 : 0.5;
    // Most of a visit's price does not grow with the dimension, as a posting's does.
    const double list_price = kListPrice * (0.25 + 0.75 * 256 / double(std::max<size_t>(d, 128)));
    double least = INFINITY;
    for (int postings = 1; postings <= std::max(kAutoSpill, present); postings++) {
        const double needed = lists_needed(met[size_t(std::min(postings, kAutoSpill) - 1)]);
        for (const float per_root : {1.0f, 1.4f, 2.0f, 2.8f, 4.0f, 5.6f}) {
            const auto lists = double(lists_at(per_root, vectors));
            const double visited =
                    1 + kVisited * (needed - 1) * std::pow(lists / double(nlist), kGrowth);
            double price = kFixedPrice * list_price / kListPrice + kCentroidPrice * lists +
                           visited * (list_price + postings * double(vectors) / lists);
            price *= 1 + kSpillGain * (postings - favour * (postings == present));
            price *= 1 + kListsGain * (std::log2(per_root) - 0.5 * (per_root == present_per_root));
            price *= 1 + 2 * kListsGain * (settled && per_root < present_per_root);
            if (price < least && (postings == present || !spill_is_fixed)) {
                least = price;
                spill = postings;
                lists_per_root = per_root;
            }
        }
    }
    return spill;
}

} // namespace faiss_tq
