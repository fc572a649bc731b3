#include <faiss_tq/index/recall/trials.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>

#include <faiss_tq/index/recall/TrialSearch.h>

namespace faiss_tq {

namespace {

// Fixed, so that the sums do not depend on the threads.
constexpr size_t kTrialBatch = 32;
// Nearly all survivors of a first pass lie in so many of the nearest lists.
constexpr size_t kListsOfSurvivors = 12;

// Recall varies least at the last level, which costs most, so only every fifth trial goes so deep.
size_t levels_of(uint64_t serial) {
    return Trials::kLevels.size() - (serial % 5 != 0);
}

// More than k, as noise may lift any of them into the first k.
size_t neighbours_to_find(const Codec& codec, size_t level) {
    constexpr size_t kWithFewBits[] = {16, 64, 256}, kWithMany[] = {6, 21, 144};
    return (codec.layout.magnitude_bits < 3 ? kWithFewBits : kWithMany)[level];
}

// Foresees a search for k at every threshold and margin. Only its nearest lists are really
// searched.
class Rehearsal {
 public:
    Rehearsal(TrialSearch& search, size_t query_no, const std::vector<uint32_t>& ranks, size_t k)
        : search_(search),
          scan_(search.batch->scan),
          ranking_(search.batch->rankings[query_no]),
          ranks_(ranks),
          hits_(search.found[query_no]),
          k_(k) {
        log_.left_out = search.twins(query_no);
        ScanContext context = search.context;
        for (size_t i = 0; i < kMargins.size(); i++) {
            context.margin = kMargins[i];
            run(context, query_no, StopRule(std::min(kListsOfSurvivors, search.lists)));
            std::sort(log_.scored.begin(), log_.scored.end());
            scored_[i] = std::exchange(log_.scored, {});
        }
        StopRule rule(search.lists);
        rule.aim = {{}, k, Ranking::kAnyCost};
        rule.rehearsal = &rounds_;
        run(search.context, query_no, rule);
    }

    Trial trial(size_t neighbours) {
        Trial trial;
        const Partition& partition = search_.partition;
        float threshold = 0;
        for (size_t rank = 0; rank < search_.lists && ranking_.reaches(rank); rank++) {
            threshold =
                    std::max(threshold, StopRule::threshold_for(ranking_, rank, round_of(rank)));
            const uint32_t list_no = ranking_[rank].list_no;
            const RowStore* rows = partition.rows();
            trial.lists.emplace_back(
                    threshold, list_no == kNone ? 0
                               : rows           ? rows->lists()[list_no].size()
                                                : partition.list_size(list_no));
        }
        const float kth = hits_.size() >= k_ ? hits_[k_ - 1].cost : Results::kNoLimit;
        for (size_t i = 0; i < std::min(neighbours, hits_.size()); i++) {
            trial.neighbours.push_back(neighbour_of(hits_[i], std::max(kth, hits_[i].cost), trial));
        }
        for (size_t i = 0; i < kMargins.size(); i++) {
            trial.survivors[i] = scored_[i].size();
        }
        return trial;
    }

 private:
    void run(const ScanContext& context, size_t query_no, const StopRule& rule) {
        results_.reset(k_);
        scan_.begin(context, search_.corpus, 1, search_.rotated(query_no), &results_);
        scan_.query(0).trial = &log_;
        scan_.run(&ranking_, rule);
    }

    StopRule::Round round_of(size_t rank) const {
        StopRule::Round round = {0, Results::kNoLimit, INFINITY};
        for (const StopRule::Round& each : rounds_) {
            round = each.first_rank <= rank ? each : round;
        }
        return round;
    }

    // It is scored if its bound in some list that is visited is within the query's last limit. An
    // early wave also scores some that are not, by way of their lowest bounds.
    Neighbour neighbour_of(const Hit& hit, float limit, const Trial& trial) {
        Neighbour neighbour = {hit.cost, scan_.deviation(scan_.query(0), hit), {}};
        neighbour.thresholds.fill(INFINITY);
        std::vector<uint32_t> ranks;
        for (const uint32_t list_no : search_.lists_of(hit.slot)) {
            ranks.push_back(ranks_[list_no]);
        }
        std::sort(ranks.begin(), ranks.end());
        std::array<std::pair<float, uint32_t>, kMargins.size()> lowest; // bound and rank
        lowest.fill({INFINITY, kNone});
        for (const uint32_t rank : ranks) {
            if (rank == kNone || neighbour.thresholds[0] < INFINITY) {
                break;
            }
            const auto [cost, deviation] = scan_.first_pass().estimate(
                    scan_.query(0), round_of(rank).limit, ranking_[rank].list_no, hit.slot);
            for (size_t i = 0; i < kMargins.size(); i++) {
                const float bound = cost - kMargins[i] * deviation;
                if (!(bound > limit)) {
                    neighbour.thresholds[i] =
                            std::min(neighbour.thresholds[i], trial.lists[rank].first);
                } else if (rank < kListsOfSurvivors) {
                    lowest[i] = std::min(lowest[i], {bound, rank});
                }
            }
        }
        for (size_t i = 0; i < kMargins.size(); i++) {
            if (const uint32_t rank = lowest[i].second;
                rank != kNone &&
                neighbour.thresholds[i] >
                        trial.lists[std::min(kListsOfSurvivors, trial.lists.size()) - 1].first &&
                std::binary_search(scored_[i].begin(), scored_[i].end(), hit.slot)) {
                neighbour.thresholds[i] = trial.lists[rank].first;
            }
        }
        return neighbour;
    }

    TrialSearch& search_;
    Scan& scan_;
    Ranking& ranking_;
    const std::vector<uint32_t>& ranks_;
    const std::vector<Hit>& hits_;
    const size_t k_;
    Results results_;
    TrialLog log_;
    std::vector<Slot> scored_[kMargins.size()]; ///< in the nearest lists, ascending
    std::vector<StopRule::Round> rounds_;
};

Trials run_batch(
        const Partition& partition, size_t n, const std::vector<float>& queries, uint64_t serial) {
    const size_t d = partition.codec.layout.d;
    std::vector<float> x(n * d);
    std::vector<Slot> selves(n, TrialSearch::kNotStored);
    if (queries.empty()) {
        selves = TrialSearch::draw(partition, serial, n);
        x = TrialSearch::vectors_at(partition, selves);
    }
    for (size_t i = 0; !queries.empty() && i < n; i++) {
        std::copy_n(&queries[(serial + i) % (queries.size() / d) * d], d, &x[i * d]);
    }
    // The copies of one vector are searched for once: each would score all the others.
    std::vector<std::vector<uint64_t>> serials;
    std::vector<size_t> wanted;
    for (size_t i = 0; i < n; i++) {
        size_t same = 0;
        while (same < serials.size() && !std::equal(&x[i * d], &x[i * d] + d, &x[same * d])) {
            same++;
        }
        if (same == serials.size()) {
            std::memmove(&x[same * d], &x[i * d], d * sizeof(float));
            selves[same] = selves[i];
            serials.emplace_back();
            wanted.push_back(0);
        }
        serials[same].push_back(serial + i);
        wanted[same] = std::max(
                wanted[same], neighbours_to_find(partition.codec, levels_of(serial + i) - 1));
    }
    selves.resize(serials.size());
    TrialSearch search(partition, x.data(), selves, wanted, true);
    Trials trials;
    for (size_t i = 0; i < serials.size(); i++) {
        const std::vector<uint32_t> ranks = search.ranks(i);
        for (size_t level = 0; level < Trials::kLevels.size(); level++) {
            const size_t neighbours = neighbours_to_find(partition.codec, level);
            if (neighbours > wanted[i]) {
                break;
            }
            const Trial trial =
                    Rehearsal(search, i, ranks, Trials::kLevels[level]).trial(neighbours);
            for (const uint64_t each : serials[i]) {
                if (level < levels_of(each)) {
                    trials.add(level, trial, each);
                }
            }
        }
    }
    return trials;
}

} // namespace

double trial_cost(const Partition& partition) {
    const size_t nlist = partition.index.nlist;
    const double each = partition.spill() * double(partition.index.ntotal) / double(nlist);
    // A batch shares its lists, but the search may widen. Rehearsals take about so many codes.
    constexpr double kRehearsals = 100000;
    return double(TrialSearch::width(nlist)) * (each + 4 * kListPrice) + kRehearsals;
}

Trials run_trials(
        const Partition& partition, size_t n, const std::vector<float>& queries, uint64_t serial) {
    std::vector<Trials> parts((n + kTrialBatch - 1) / kTrialBatch);
    parallel_slices(n, kTrialBatch, [&](size_t first, size_t count) {
        parts[first / kTrialBatch] = run_batch(partition, count, queries, serial + first);
    });
    Trials all;
    for (const Trials& part : parts) {
        all.add(part);
    }
    return all;
}

} // namespace faiss_tq
