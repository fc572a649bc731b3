#include <faiss_tq/index/recall/trials.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <unordered_map>

#include <faiss_tq/index/QueryBatch.h>
#include <faiss_tq/index/ivf/ListsCorpus.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

// Fixed, so that the sums do not depend on the threads.
constexpr size_t kTrialBatch = 32;
constexpr size_t kMostTwins = 1024;
constexpr Place kNotStored = {UINT32_MAX, UINT32_MAX};

// Past some thousands of lists, the nearest eighth holds all neighbours that matter.
size_t lists_to_try(const Partition& partition) {
    const size_t nlist = partition.index.nlist;
    return std::min(nlist, std::max<size_t>(4096, nlist / 8));
}

// Recall varies least at the last level, which costs most, so only every fifth trial goes so deep.
bool goes_deep(uint64_t serial) {
    return serial % 5 == 0;
}

// More than k, as noise may lift any of them into the first k.
size_t neighbours_to_find(const Codec& codec, bool deep) {
    const bool noisy = codec.layout.magnitude_bits < 3;
    return deep ? (noisy ? 256 : 144) : (noisy ? 64 : 21);
}

// Draws spread evenly over any run of serial numbers, and seldom repeat.
size_t draw(uint64_t serial, size_t count) {
    return size_t(std::ldexp(double(serial * 0x9e3779b97f4a7c15 >> 11), -53) * double(count));
}

class TrialBatch {
 public:
    TrialBatch(const Partition& partition, const std::vector<size_t>& starts)
        : partition_(partition),
          starts_(starts),
          context_{partition.codec, active_kernel(), settings(partition.index)},
          d_(partition.codec.layout.d) {}

    Trials run(size_t n, const std::vector<float>& queries, uint64_t serial) {
        std::vector<float> x(n * d_);
        selves_.assign(n, kNotStored);
        current_ = partition_.all_centroids();
        for (size_t i = 0; i < n; i++) {
            if (queries.empty()) {
                selves_[i] = place_at(draw(serial + i, starts_.back()));
                partition_.reconstruct(*current_, selves_[i], &x[i * d_]);
            } else {
                std::copy_n(&queries[(serial + i) % (queries.size() / d_) * d_], d_, &x[i * d_]);
            }
        }
        search(n, x.data(), serial);
        find_guests();
        Trials trials;
        for (size_t i = 0; i < n; i++) {
            trials.add(
                    neighbours_of(i), Trials::kLevels.size() - !goes_deep(serial + i), serial + i);
        }
        return trials;
    }

 private:
    // The neighbours past k are a margin of their own.
    static ScanSettings settings(const IndexIVFTQ& index) {
        ScanSettings narrow;
        narrow.estimator = index.estimator;
        narrow.cascade_margin *= 0.75f;
        return narrow;
    }

    Place place_at(size_t position) const {
        const auto after = std::upper_bound(starts_.begin(), starts_.end(), position);
        return Place::at(uint64_t(after - starts_.begin() - 1), position - after[-1]);
    }

    // A query's twins take up its results, and it then needs a search for more.
    void search(size_t n, const float* x, uint64_t serial) {
        const StopRule rule(lists_to_try(partition_));
        batch_ = QueryBatch::load(partition_.codec, n, x);
        current_ = partition_.rank_lists(
                n, x, batch_->rotated.data(), {rule.nprobe, rule.nprobe, true, true},
                batch_->rankings.data());
        ListsCorpus homes(partition_, *current_, nullptr);
        homes.hosts = 0;
        auto scan = [&](size_t first, size_t count) {
            batch_->scan.run(
                    context_, homes, count, query(first), &batch_->rankings[first], rule,
                    &batch_->results[first]);
        };
        for (size_t i = 0; i < n; i++) {
            batch_->results[i].reset(neighbours_to_find(partition_.codec, goes_deep(serial + i)));
        }
        scan(0, n);
        for (size_t i = 0; i < n; i++) {
            Results& results = batch_->results[i];
            const size_t wanted = results.k();
            found_.push_back(without_twins(results.sorted(), selves_[i]));
            while (4 * found_[i].size() < 3 * wanted && results.size() == results.k() &&
                   results.k() < kMostTwins) {
                results.reset(4 * results.k());
                scan(i, 1);
                found_[i] = without_twins(results.sorted(), selves_[i]);
            }
            found_[i].resize(std::min(found_[i].size(), wanted));
        }
    }

    // A real query has no copies of itself in the index, and those would make any effort seem
    // enough.
    std::vector<Hit> without_twins(std::vector<Hit> hits, Place self) const {
        auto is_self = [&](const Hit& hit) { return Place{hit.list_no, hit.offset} == self; };
        if (const auto own = std::find_if(hits.begin(), hits.end(), is_self); own != hits.end()) {
            // Codes against two anchors differ by their errors. Few bits err by too much to tell.
            const float norm = code_at(self).first.norm, cost = own->cost;
            const float error = 3 * std::min(partition_.codec.distortion(), 0.003f) * norm * norm;
            auto is_twin = [&](const Hit& hit) { return std::abs(hit.cost - cost) <= error; };
            hits.erase(std::remove_if(hits.begin(), hits.end(), is_twin), hits.end());
        }
        return hits;
    }

    const float* query(size_t query_no) const {
        return &batch_->rotated[query_no * partition_.codec.layout.padded_d];
    }

    // Homes do not know their guests, so all guests are asked for their homes.
    void find_guests() {
        if (partition_.spill() == 1) {
            return;
        }
        std::vector<bool> wanted(starts_.back());
        for (const std::vector<Hit>& hits : found_) {
            for (const Hit& hit : hits) {
                wanted[starts_[hit.list_no] + hit.offset] = true;
            }
        }
        const std::vector<CodeList>& guests = partition_.own_lists()->guests.lists;
        for (uint32_t list_no = 0; list_no < guests.size(); list_no++) {
            for (size_t offset = 0; offset < guests[list_no].size(); offset++) {
                const Place home = Place::unpack(guests[list_no].id(offset));
                const size_t position =
                        starts_[std::min<size_t>(home.list_no, guests.size())] + home.offset;
                if (position < wanted.size() && wanted[position]) {
                    hosts_.emplace(home.packed(), list_no);
                }
            }
        }
    }

    std::vector<Neighbour> neighbours_of(size_t query_no) {
        Ranking& ranking = batch_->rankings[query_no];
        efforts_.assign(partition_.index.nlist, std::numeric_limits<float>::max());
        for (size_t rank = 0; ranking.reaches(rank); rank++) {
            if (ranking[rank].list_no != Probe::kNone) {
                efforts_[ranking[rank].list_no] = StopRule::effort_for(ranking, rank);
            }
        }
        std::vector<Neighbour> neighbours;
        for (const Hit& hit : found_[query_no]) {
            const Place place = {hit.list_no, hit.offset};
            float effort = efforts_[hit.list_no], deviation = 0;
            for (auto [host, end] = hosts_.equal_range(place.packed()); host != end; ++host) {
                effort = std::min(effort, efforts_[host->second]);
            }
            if (const auto [scalars, anchor] = code_at(place); !scalars.held()) {
                list_query_.prepare_second_pass(context_, query(query_no), anchor);
                deviation = list_query_.deviation(context_, hit.cost, scalars);
            }
            neighbours.push_back({hit.cost, deviation, effort});
        }
        return neighbours;
    }

    // As it was made.
    std::pair<CodeScalars, Anchor> code_at(Place place) const {
        const CodeLayout& layout = partition_.codec.layout;
        const Anchor listed = ListsCorpus(partition_, *current_, nullptr).anchor(place.list_no);
        const TQInvertedLists* own = partition_.own_lists();
        if (own == nullptr) {
            faiss::InvertedLists::ScopedCodes code(
                    partition_.index.invlists, place.list_no, place.offset);
            return {layout.scalars(code.get()), listed};
        }
        if (const Origin origin = own->lists[place.list_no].origin(place.offset)) {
            return {layout.of_signs().scalars(origin.signs), origin.anchor->view()};
        }
        return {own->lists[place.list_no].scalars(place.offset), listed};
    }

    const Partition& partition_;
    const std::vector<size_t>& starts_; ///< of each list, if they lay end to end
    const ScanContext context_;
    const size_t d_;
    std::shared_ptr<const Centroids> current_;
    QueryBatch::Handle batch_;
    // By query.
    std::vector<Place> selves_;
    std::vector<std::vector<Hit>> found_;

    std::unordered_multimap<int64_t, uint32_t> hosts_; ///< the lists of the neighbours' guests
    std::vector<float> efforts_;                       ///< by list
    ListQuery list_query_;
};

} // namespace

double trial_cost(const Partition& partition) {
    const auto total = double(partition.index.ntotal), lists = double(lists_to_try(partition));
    // A scoring takes as long as this many codes, and several codes are scored for each neighbour.
    constexpr double kScoring = 100, kScorings = 600;
    return lists * (total / double(partition.index.nlist) + 4 * kListPrice) +
           kScoring * std::min(total, kScorings);
}

Trials run_trials(
        const Partition& partition, size_t n, const std::vector<float>& queries, uint64_t serial) {
    std::vector<size_t> starts = {0};
    for (size_t list_no = 0; list_no < partition.index.nlist; list_no++) {
        starts.push_back(starts.back() + partition.index.invlists->list_size(list_no));
    }
    std::vector<Trials> parts((n + kTrialBatch - 1) / kTrialBatch);
    parallel_slices(n, kTrialBatch, [&](size_t first, size_t count) {
        parts[first / kTrialBatch] =
                TrialBatch(partition, starts).run(count, queries, serial + first);
    });
    Trials all;
    for (const Trials& part : parts) {
        all.add(part);
    }
    return all;
}

} // namespace faiss_tq
