#include <faiss_tq/index/recall/FilterLoss.h>

#include <algorithm>
#include <sstream>

#include <faiss_tq/index/recall/ties.h>

namespace faiss_tq {

namespace {

// Where costs have some density, an error of one deviation carries 0.4 times their product over the
// boundary. Ties are no loss.
double loss_among(const std::vector<Neighbour>& results) {
    auto tie = [](const Neighbour& a, const Neighbour& b) { return a.cost >= b.cost; };
    if (std::adjacent_find(results.begin(), results.end(), tie) != results.end()) {
        return 0;
    }
    const auto k = double(results.size());
    const double density = (k - 2) / (double(results.back().cost) - results.front().cost);
    return std::min(0.4 * results.back().deviation * density / k, 1.0);
}

} // namespace

double FilterLoss::of(
        const Partition& partition,
        const Centroids& current,
        Scan& scan,
        size_t i,
        const float* x,
        double target) {
    const std::vector<Hit>& hits = scan.query(i).results->sorted();
    const float deviation = scan.deviation(scan.query(i), hits.back());
    std::vector<Neighbour> results(hits.size());
    std::transform(hits.begin(), hits.end(), results.begin(), [&](const Hit& hit) {
        return Neighbour{hit.cost, deviation, {}};
    });
    // Ties take time to find, so they are looked for only where they would count.
    if (const double loss = loss_among(results); loss <= 1 - target) {
        return loss;
    }
    settle_ties(partition, current, x, hits, results);
    return loss_among(results);
}

void FilterLoss::note(double loss) {
    constexpr double kKept = 1 - 1.0 / 64;
    const std::lock_guard<std::mutex> guard(mutex_);
    sum_ = kKept * sum_ + loss;
    count_ = kKept * count_ + 1;
}

std::optional<std::string> FilterLoss::advice(double target) {
    constexpr double kFewestQueries = 20, kTolerance = 0.02;
    const std::lock_guard<std::mutex> guard(mutex_);
    if (count_ < kFewestQueries || sum_ <= (1 - target + kTolerance) * count_ ||
        told_.exchange(true)) {
        return std::nullopt;
    }
    std::ostringstream message;
    message << "recall_target is " << target << ", but under the latest filters the codes lose "
            << "more than that allows: the results lie closer together than they can tell. Add "
            << "RFlat, with a k_factor of 2 or more, or use more bits.";
    return message.str();
}

} // namespace faiss_tq
