#include <faiss_tq/scan/Scan.h>

#include <algorithm>
#include <cmath>
#include <numeric>

#include <faiss_tq/store/ColdPages.h>

namespace faiss_tq {

namespace {

constexpr size_t kShortListHomes = 512;
// The rankings of more than so many have left the cache by the time of their turn.
constexpr size_t kCachedQueries = 16;

} // namespace

void Scan::begin(
        const ScanContext& context,
        Corpus& corpus,
        size_t n,
        const float* queries,
        Results* results) {
    const size_t padded_d = context.codec.layout.padded_d;
    state_.context = &context;
    state_.corpus = &corpus;
    state_.frames.begin(context);
    state_.stats = {};
    n_ = n;
    queries_.resize(std::max(queries_.size(), n));
    for (size_t i = 0; i < n; i++) {
        Query& query = queries_[i];
        query.rotated = queries + i * padded_d;
        query.norm2 = context.kernel.dot(query.rotated, query.rotated, padded_d);
        query.results = &results[i];
        query.progress = {};
        query.patience = INFINITY;
        query.survivors.size = 0;
        query.ranks_refused = false;
        query.trial = nullptr;
        query.longest = 0;
        query.has_frame = false;
        results[i].take_ids_from(corpus.rows ? &corpus.rows->ids() : nullptr);
        if (corpus.rows && corpus.rows->width() > 1) {
            query.scored.clear();
        }
    }
}

void Scan::run(Ranking* rankings, const StopRule& rule) {
    // The early rounds of short lists share little, and are best run while a query is in the cache.
    const RowStore* store = state_.corpus->rows;
    const bool starts_alone =
            n_ > 1 && store && store->ids().end() < kShortListHomes * store->lists().size();
    for (size_t i = 0; rule.aim && state_.corpus->filtered && i < n_; i++) {
        Query& query = queries_[i];
        query.patience = rule.patience;
        query.ranks_refused = true;
        query.refused.reset(rule.aim->usual_k, query.results->limit());
        query.refused.take_ids_from(store ? &store->ids() : nullptr);
    }
    if (rule.aim && state_.context->codec.inner_product) {
        lengths_ = state_.corpus->lengths(rule.aim->has_radius);
    }
    order_.resize(n_);
    std::iota(order_.begin(), order_.end(), 0);
    if (starts_alone) {
        auto nearest = [&](uint32_t i) {
            return rankings[i].reaches(0) ? rankings[i][0].list_no : 0;
        };
        std::sort(order_.begin(), order_.end(), [&](uint32_t a, uint32_t b) {
            return nearest(a) < nearest(b);
        });
    }
    bool first_turn = true;
    for (bool goes_on = true; goes_on; first_turn = false) {
        goes_on = false;
        round_.clear();
        for (size_t at = 0; at < n_; at++) {
            const uint32_t i = order_[at];
            fetch_queries_after(at);
            if (starts_alone && first_turn && n_ > kCachedQueries) {
                rankings[i].prefetch();
            }
            const size_t first = round_.size();
            bool planned = plan_round(queries_[i], rankings[i], rule);
            for (int early = 0; planned && starts_alone && first_turn && early < 2; early++) {
                if (queries_[i].progress.rank > StopRule::kNearRanks) {
                    break;
                }
                scan_round(first);
                planned = plan_round(queries_[i], rankings[i], rule);
            }
            goes_on |= planned;
        }
        scan_round(0);
    }
}

// A batch outgrows the cache. What a query points to is fetched a turn after the query itself.
void Scan::fetch_queries_after(size_t at) const {
    constexpr size_t kMostSlots = 64;
    if (at + 3 < n_) {
        prefetch(&queries_[order_[at + 3]], sizeof(Query));
    }
    if (at + 2 < n_) {
        const Query& query = queries_[order_[at + 2]];
        prefetch(query.survivors.bounds.data(), query.survivors.size * sizeof(float));
        prefetch(query.survivors.entries.data(), query.survivors.size * sizeof(uint64_t));
        prefetch(query.results);
    }
    if (at + 1 < n_ && state_.corpus->rows != nullptr) {
        const Query& query = queries_[order_[at + 1]];
        const size_t padded_d = state_.context->codec.layout.padded_d;
        for (size_t i = 0; i < std::min(query.survivors.size, kMostSlots); i++) {
            prefetch(reinterpret_cast<const void*>(query.survivors.entries[i]));
        }
        if (!query.has_frame) {
            prefetch(query.rotated, padded_d * sizeof(float));
        } else if (query.survivors.size > 0) {
            prefetch(query.frame.integers(), padded_d * sizeof(int16_t));
            prefetch(
                    query.results->hits().data(),
                    std::min<size_t>(query.results->hits().size(), 16) * sizeof(Hit));
            query.scored.prefetch();
        }
    }
}

// The survivors of the round before are scored first. Returns whether there is another round.
bool Scan::plan_round(Query& query, Ranking& ranking, const StopRule& rule) {
    StopRule::Progress& progress = query.progress;
    if (query.has_given_up()) {
        return false;
    }
    second_.run(query, progress.stopped || rule.max_empty_lists > 0);
    if (progress.stopped) {
        return false;
    }
    rule.begin_round(ranking, findings_of(query, ranking, rule), progress);
    while (const std::optional<uint32_t> list_no = rule.next_list(ranking, progress)) {
        if (state_.corpus->rows != nullptr) {
            prefetch(&state_.corpus->rows->lists()[*list_no]);
        }
        const uint32_t rows = rule.max_codes > 0 ? spend_codes(*list_no, rule, progress)
                                                 : uint32_t(rule.max_rows);
        round_.push_back({*list_no, rows, &query});
    }
    return true;
}

// The limit that a search for k with no filter would have by now.
float Scan::usual_limit(const Query& query, size_t k) {
    const Results& results = *query.results;
    if (!query.ranks_refused && results.k() <= k) {
        return results.limit();
    }
    costs_.clear();
    auto take = [&](const Hit& hit) { costs_.push_back(hit.cost); };
    std::for_each(results.hits().begin(), results.hits().end(), take);
    if (query.ranks_refused) {
        std::for_each(query.refused.hits().begin(), query.refused.hits().end(), take);
    }
    if (costs_.size() < k) {
        return results.limit();
    }
    std::nth_element(costs_.begin(), costs_.begin() + std::ptrdiff_t(k - 1), costs_.end());
    return costs_[k - 1];
}

// Under inner product, a cost stands for the distance between two vectors of the greatest length. A
// query's own lists may all be short, and a tight radius may admit only the very longest vectors.
Findings Scan::findings_of(const Query& query, const Ranking& ranking, const StopRule& rule) {
    const Results& results = *query.results;
    Findings findings = {results.hits().size(), results.has_limit(), results.limit()};
    if (!rule.aim || query.progress.rank == 0 || !results.has_limit()) {
        return findings;
    }
    const bool inner_product = state_.context->codec.inner_product;
    const float norm = std::sqrt(query.norm2), longest = std::max(query.longest, lengths_.most);
    auto distance_at = [&](float cost, float length) {
        const float most = norm * (inner_product ? length : norm);
        const float scale = ranking.floor() < 0 && most > 0 ? -ranking.floor() / (2 * most) : 1;
        return scale * (inner_product ? 2 * (most + cost) : cost);
    };
    findings.distance = distance_at(results.limit(), longest);
    const float usual = usual_limit(query, rule.aim->usual_k);
    findings.usual_distance = distance_at(usual, rule.aim->has_radius ? query.longest : longest);
    // The usual results are about as long as their cost over their centroid's. If that is short of
    // the greatest length, a fall in the score stands for a wider angle.
    if (inner_product && !rule.aim->has_radius && usual < 0 && ranking[0].cost < 0 &&
        ranking.floor() < 0 && lengths_.least > 0) {
        const float length = usual / ranking[0].cost * -ranking.floor() / norm;
        findings.steepness = std::max(longest / std::max(length, lengths_.least), 1.0f);
    }
    return findings;
}

uint32_t Scan::spend_codes(uint32_t list_no, const StopRule& rule, StopRule::Progress& progress) {
    Corpus& corpus = *state_.corpus;
    const RowStore* store = corpus.rows;
    const size_t size = store ? store->lists()[list_no].size() : corpus.open(list_no).size();
    const size_t rows = rule.whole_lists ? size : std::min(size, rule.max_codes - progress.codes);
    progress.codes += rows;
    if (corpus.filtered) {
        const std::vector<Slot> slots =
                store ? store->slots_in(list_no, false) : std::vector<Slot>();
        for (size_t row = 0; row < rows; row++) {
            progress.codes -=
                    !corpus.admits(store ? store->ids()[slots[row]] : corpus.open(list_no).id(row));
        }
    }
    return uint32_t(rows);
}

// Takes the visits from `first` on out of the round.
void Scan::scan_round(size_t first) {
    const auto begin = round_.begin() + std::ptrdiff_t(first), end = round_.end();
    size_t lists = 0;
    std::for_each(begin, end, [&](const Visit& visit) {
        lists = std::max<size_t>(lists, visit.list_no + 1);
        if (state_.corpus->rows != nullptr) {
            prefetch(state_.corpus->rows->lists()[visit.list_no].pages().data());
        }
    });
    visits_.assign(begin, end);
    if (16 * visits_.size() < lists) {
        std::sort(visits_.begin(), visits_.end(), [](const Visit& a, const Visit& b) {
            return a.list_no < b.list_no || (a.list_no == b.list_no && a.query < b.query);
        });
    } else {
        starts_.assign(lists + 1, 0);
        std::for_each(begin, end, [&](const Visit& visit) { starts_[visit.list_no + 1]++; });
        std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
        std::for_each(
                begin, end, [&](const Visit& visit) { visits_[starts_[visit.list_no]++] = visit; });
    }
    round_.resize(first);
    first_.run(visits_.data(), visits_.size());
}

void Scan::score_instead(size_t i, const std::vector<Slot>& slots) {
    queries_[i].results->clear();
    second_.score(queries_[i], slots.data(), slots.size());
    state_.stats.codes += slots.size();
}

ScanStats Scan::finish() {
    const Corpus& corpus = *state_.corpus;
    for (size_t i = 0; corpus.cold && corpus.rows && i < n_; i++) {
        for (const Hit& hit : queries_[i].results->hits()) {
            ColdPages::ask_for(corpus.rows->ids().address(hit.slot), sizeof(int64_t));
        }
    }
    return state_.stats;
}

float Scan::deviation(Query& query, const Hit& hit) {
    Corpus& corpus = *state_.corpus;
    auto of_code = [&](const Anchor& anchor, const CodeScalars& scalars) {
        return state_.frames.for_second_pass(query, anchor, 0).deviation(hit.cost, scalars);
    };
    if (const RowStore* store = corpus.rows) {
        const uint8_t* row = store->row(hit.slot);
        return store->held_copy(hit.slot)
                       ? 0
                       : of_code(store->anchor_of_row(row), store->layout.scalars(row));
    }
    const auto [list_no, offset] = Place::unpack(hit.slot);
    return of_code(corpus.anchor(list_no), corpus.open(list_no).scalars(offset));
}

} // namespace faiss_tq
