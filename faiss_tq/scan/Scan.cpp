#include <faiss_tq/scan/Scan.h>

#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>

#include <faiss_tq/scan/cutoff.h>

namespace faiss_tq {

namespace {

constexpr float kBelowAll = -std::numeric_limits<float>::infinity();
constexpr size_t kScoreGroup = 8;    // codes scored between two looks at the limit
constexpr size_t kPrefetchRows = 32; // survivors on their way from memory at once
// Shared tables save a fixed time for each list, and their wider margin costs some for each code.
constexpr size_t kShortList = 2 * kPageRows;
constexpr uint8_t kUnasked = 2;

} // namespace

ScanStats Scan::run(
        const ScanContext& context,
        Corpus& corpus,
        size_t n,
        const float* queries,
        const Probe* probes,
        const StopRule& rule,
        Results* results) {
    context_ = &context;
    corpus_ = &corpus;
    queries_ = queries;
    results_ = results;
    stats_ = {};
    offer_tables(n);
    progress_.assign(n, {});
    for (size_t begin = 0, end = 0; begin < rule.nprobe; begin = end) {
        end = rule.round_end(begin);
        round_.clear();
        for (size_t i = 0; i < n; i++) {
            for (size_t rank = begin; rank < end; rank++) {
                const Probe& probe = probes[i * rule.nprobe + rank];
                if (const uint32_t rows =
                            rule.rows(corpus, probe, rank, results[i], progress_[i])) {
                    round_.push_back({probe.list_no, uint32_t(i), rows});
                }
            }
        }
        plan_stops();
        for (const Stop* stop = stops_.data(); stop->count > 0; stop++) {
            scan_list(*stop, stop[1]);
        }
    }
    return stats_;
}

void Scan::offer_tables(size_t n) {
    const auto& [codec, kernel, settings] = *context_;
    shared_.clear();
    if (!codec.inner_product || !settings.cascade || settings.estimator == ESTIMATOR_PLAIN) {
        return;
    }
    const size_t padded_d = codec.layout.padded_d, bytes = ListQuery::table_bytes(codec.layout);
    shared_room_.resize(std::max(shared_room_.size(), n * bytes));
    for (size_t i = 0; i < n; i++) {
        const float* query = queries_ + i * padded_d;
        const float norm = std::sqrt(kernel.dot(query, query, padded_d));
        shared_.push_back({norm, &shared_room_[i * bytes], {}});
    }
}

void Scan::plan_stops() {
    sort_round();
    stops_.clear();
    for (size_t i = 0; i < visits_.size(); i++) {
        if (i == 0 || visits_[i].list_no != visits_[i - 1].list_no) {
            const CodeList* list = corpus_->peek(visits_[i].list_no);
            prefetch(list, list ? sizeof(CodeList) : 0);
            stops_.push_back({i, 0, list});
        }
        stops_.back().count++;
    }
    // In a loop of their own, so that the cache misses overlap.
    for (Stop& stop : stops_) {
        if (stop.list != nullptr && stop.list->size() > 0) {
            stop.head = stop.list->page(0).signs;
        }
    }
    stops_.push_back({visits_.size(), 0, nullptr});
}

void Scan::sort_round() {
    size_t lists = 0;
    for (const Visit& visit : round_) {
        lists = std::max<size_t>(lists, visit.list_no + 1);
    }
    if (16 * round_.size() < lists) {
        std::sort(round_.begin(), round_.end(), [](const Visit& a, const Visit& b) {
            return a.list_no < b.list_no;
        });
        visits_.swap(round_);
        return;
    }
    starts_.assign(lists + 1, 0);
    for (const Visit& visit : round_) {
        starts_[visit.list_no + 1]++;
    }
    std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
    visits_.resize(round_.size());
    for (const Visit& visit : round_) {
        visits_[starts_[visit.list_no]++] = visit;
    }
}

void Scan::scan_list(const Stop& stop, const Stop& next) {
    const Visit* visits = &visits_[stop.first];
    const size_t count = stop.count;
    list_no_ = visits->list_no;
    list_ = &corpus_->open(list_no_);
    if (list_->size() == 0) {
        return;
    }
    if (corpus_->filtered) {
        verdicts_.assign(list_->size(), kUnasked);
    }
    const bool shares =
            !shared_.empty() && list_->size() <= kShortList && list_->summary().orthogonal;
    const Anchor anchor(*context_, corpus_->anchor(list_no_));
    const size_t padded_d = context_->codec.layout.padded_d;
    const uint8_t* after = next.head ? next.head : list_->page(0).signs;
    for (size_t done = 0; done < count; done += kQueryGroup) {
        const size_t lanes = std::min(kQueryGroup, count - done);
        size_t rows = 0;
        for (size_t i = 0; i < lanes; i++) {
            const Visit& visit = visits[done + i];
            Lane& lane = lanes_[i];
            lane.rotated = queries_ + visit.query_no * padded_d;
            lane.results = results_ + visit.query_no;
            lane.rows = std::min<size_t>(visit.rows, list_->size());
            lane.query.prepare(
                    *context_, lane.rotated, anchor, shares ? &shared_[visit.query_no] : nullptr);
            rows = std::max(rows, lane.rows);
            stats_.lists++;
            stats_.codes += lane.rows;
        }
        for (size_t i = done + lanes; i < std::min(count, done + lanes + kQueryGroup); i++) {
            prefetch(queries_ + visits[i].query_no * padded_d, padded_d * sizeof(float));
            __builtin_prefetch(results_ + visits[i].query_no);
        }
        for (size_t first = 0; first < rows; first += kRunRows) {
            pages_.clear();
            for (size_t row = first; row < std::min(rows, first + kRunRows); row += kPageRows) {
                pages_.push_back(list_->page(row / kPageRows));
            }
            if (context_->settings.cascade) {
                first_pass(lanes, first, std::min(kRunRows, rows - first), after);
            }
            for (Lane* lane = lanes_; lane < lanes_ + lanes; lane++) {
                if (lane->rows > first) {
                    second_pass(*lane, first, std::min(kRunRows, lane->rows - first));
                }
            }
        }
    }
}

void Scan::first_pass(size_t lanes, size_t first, size_t rows, const uint8_t* following) {
    const Kernel& kernel = context_->kernel;
    const float longest = context_->codec.inner_product ? list_->summary().longest : 0;
    const uint8_t* tables[kQueryGroup];
    for (size_t i = 0; i < lanes; i++) {
        lanes_[i].query.aim(lanes_[i].results->limit(), longest);
        tables[i] = lanes_[i].query.tables();
        lanes_[i].count = 0;
    }
    for (size_t at = 0; at < rows; at += kPageRows) {
        const size_t page_no = (first + at) / kPageRows;
        const Page& page = pages_[at / kPageRows];
        const size_t page_rows = std::min(kPageRows, rows - at);
        // A lone query that can rule rows out by their sums reads few of their scalars.
        if (lanes > 1 || lanes_[0].query.terms().least_sum == 0) {
            prefetch(page.norms, page_rows * sizeof(float));
            prefetch(page.alongs, context_->codec.inner_product ? page_rows * sizeof(uint16_t) : 0);
        }
        const bool last = page_no + 1 == list_->page_count();
        kernel.agreement(
                page.signs, (page_rows + kBlockRows - 1) / kBlockRows, page.layout.sign_bytes,
                tables, lanes, sums_, last ? following : list_->page(page_no + 1).signs);
        for (size_t i = 0; i < lanes; i++) {
            Lane& lane = lanes_[i];
            if (lane.rows <= first + at) {
                continue;
            }
            const size_t count = kernel.bounds(
                    sums_[i], page.norms, page.alongs, std::min(page_rows, lane.rows - first - at),
                    lane.query.terms(), lane.results->limit(), lane.bounds + at, uint32_t(at),
                    lane.picked + lane.count);
            if (lane.count + count <= kPrefetchRows && !corpus_->filtered) {
                for (size_t j = lane.count; j < lane.count + count; j++) {
                    prefetch_row(lane.picked[j]);
                }
            }
            lane.count += count;
        }
    }
}

void Scan::second_pass(Lane& lane, size_t first, size_t rows) {
    if (!context_->settings.cascade) {
        lane.count = rows;
        std::fill_n(lane.bounds, rows, kBelowAll);
        std::iota(lane.picked, lane.picked + rows, 0);
    }
    if (corpus_->filtered) {
        keep_admitted(lane, first);
    }
    if (lane.count == 0) {
        return;
    }
    lane.query.finish(*context_);
    // From here on, bounds[i] belongs to picked[i].
    for (size_t i = 0; lane.count < rows && i < lane.count; i++) {
        lane.bounds[i] = lane.bounds[lane.picked[i]];
    }
    const Kernel& kernel = context_->kernel;
    lane.max_admitted_bound = kBelowAll;
    size_t count = lane.count, few = std::max<size_t>(lane.results->k(), 4);
    if (count / 3 <= few || !context_->settings.cascade) {
        std::iota(chosen_, chosen_ + count, 0);
        score(lane, first, count, count <= kPrefetchRows && !corpus_->filtered);
        return;
    }
    // Among many survivors the best few go first: they tighten the limit, which drops most others.
    for (float scored = kBelowAll; count / 3 > few; few *= 3) {
        const float cut = std::min(cutoff(lane.bounds, lane.count, few, minima_), lane.bar());
        score(lane, first, kernel.select(lane.bounds, lane.count, scored, cut, chosen_), false);
        scored = std::max(scored, cut);
        count = kernel.select(lane.bounds, lane.count, scored, lane.bar(), chosen_);
    }
    score(lane, first, count, false);
}

// The queries of a stop share the selector's answers.
void Scan::keep_admitted(Lane& lane, size_t first) {
    size_t kept = 0;
    for (size_t i = 0; i < lane.count; i++) {
        const uint32_t row = lane.picked[kept] = lane.picked[i];
        uint8_t& verdict = verdicts_[first + row];
        if (verdict == kUnasked) {
            verdict = corpus_->admits(list_->id(first + row));
        }
        kept += verdict;
    }
    lane.count = kept;
}

inline void Scan::prefetch_row(size_t row) const {
    const Page& page = pages_[row / kPageRows];
    __builtin_prefetch(page.gains + row % kPageRows * sizeof(uint16_t));
    prefetch(page.row_magnitudes(row % kPageRows), page.layout.magnitude_bytes);
}

inline float Scan::cost_of(const Lane& lane, size_t first, size_t row, int64_t level_dot) const {
    const CodeScalars scalars = pages_[row / kPageRows].scalars(row % kPageRows);
    float cost = lane.query.cost(level_dot, scalars);
    if (const float bound = lane.query.rounding_bound(level_dot, scalars);
        bound > 0 && cost - bound <= lane.results->limit()) {
        cost = lane.query.fine_cost(*context_, level_dot, pages_[row / kPageRows], row % kPageRows);
    }
    // A held copy is several cache misses away, so its code rules it out if it can.
    if (!scalars.held() || (context_->settings.cascade &&
                            cost - lane.query.error_bound(scalars) > lane.results->limit())) {
        return cost;
    }
    const float* exact = corpus_->exact(list_->id(first + row));
    return exact ? context_->exact_cost(lane.rotated, exact) : cost;
}

void Scan::score(Lane& lane, size_t first, size_t count, bool prefetched) {
    const Codec& codec = context_->codec;
    Results& results = *lane.results;
    for (size_t next = 0, fetched = prefetched ? count : 0; next < count;) {
        const float bar = lane.bar();
        for (; fetched < std::min(count, next + kPrefetchRows); fetched++) {
            if (lane.bounds[chosen_[fetched]] <= bar) {
                prefetch_row(lane.picked[chosen_[fetched]]);
            }
        }

        uint32_t group[kScoreGroup];
        size_t n = 0;
        for (; next < count && n < kScoreGroup; next++) {
            group[n] = chosen_[next];
            n += !(lane.bounds[group[n]] > bar);
        }
        RowBits bits[kScoreGroup];
        for (size_t i = 0; i < n; i++) {
            const size_t row = lane.picked[group[i]];
            bits[i] = pages_[row / kPageRows].bits(row % kPageRows);
        }
        int64_t dots[kScoreGroup];
        context_->kernel.level_dots(
                bits, n, lane.query.integers(), codec.layout.padded_d, codec.integer_levels(),
                codec.layout.magnitude_bits, dots);
        stats_.rescored += n;

        for (size_t i = 0; i < n; i++) {
            const size_t row = lane.picked[group[i]], offset = first + row;
            const float cost = cost_of(lane, first, row, dots[i]);
            if (cost <= results.limit() &&
                results.offer({cost, list_no_, uint32_t(offset), list_->id(offset)})) {
                lane.max_admitted_bound = std::max(lane.max_admitted_bound, lane.bounds[group[i]]);
                stats_.updates++;
            }
        }
    }
}

} // namespace faiss_tq
