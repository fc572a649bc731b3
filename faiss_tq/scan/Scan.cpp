#include <faiss_tq/scan/Scan.h>

#include <algorithm>
#include <cmath>
#include <numeric>

namespace faiss_tq {

ScanStats Scan::run(
        const ScanContext& context,
        Corpus& corpus,
        size_t n,
        const float* queries,
        Ranking* rankings,
        const StopRule& rule,
        Results* results) {
    context_ = &context;
    corpus_ = &corpus;
    queries_ = queries;
    rankings_ = rankings;
    results_ = results;
    stats_ = {};
    lone_.reset();
    offer_tables(n);
    progress_.assign(n, {});
    const size_t queues = corpus.hosts > 0 ? n : 0;
    guests_.resize(std::max(guests_.size(), queues));
    std::for_each_n(guests_.begin(), queues, [](GuestQueue& queue) { queue.clear(); });

    for (size_t begin = 0, end = 0; begin < rule.nprobe; begin = end) {
        end = rule.round_end(begin);
        plan_round(n, rule, begin, end);
        sort_round();
        scan_round();
        // Guests wait for the end, unless there is no limit yet, or the rule counts hits.
        for (size_t i = 0; i < queues; i++) {
            if (end == rule.nprobe || results[i].size() < results[i].k()) {
                score_guests(i);
            }
        }
    }
    return stats_;
}

void Scan::plan_round(size_t n, const StopRule& rule, size_t begin, size_t end) {
    round_.clear();
    for (size_t i = 0; i < n; i++) {
        for (size_t rank = begin; rank < end && !progress_[i].stopped; rank++) {
            if (const uint32_t rows =
                        rule.rows(*corpus_, rankings_[i], rank, results_[i], progress_[i])) {
                const Probe probe = rankings_[i][rank];
                round_.push_back({probe.list_no, uint32_t(i), rows, probe.cost});
                if (corpus_->hosts > 0) {
                    guests_[i].visit(probe.list_no);
                }
            }
        }
    }
}

void Scan::offer_tables(size_t n) {
    const auto& [codec, kernel, settings] = *context_;
    shared_.clear();
    if (!context_->can_share_tables()) {
        return;
    }
    const size_t padded_d = codec.layout.padded_d, bytes = SignTables::size(codec.layout);
    shared_room_.resize(std::max(shared_room_.size(), n * bytes));
    for (size_t i = 0; i < n; i++) {
        const float* query = queries_ + i * padded_d;
        const float norm = std::sqrt(kernel.dot(query, query, padded_d));
        shared_.push_back({norm, &shared_room_[i * bytes], {}});
    }
}

void Scan::scan_round() {
    ahead_.lists.clear();
    for (size_t i = 0; i < visits_.size(); i++) {
        if (const uint32_t list_no = visits_[i].list_no;
            i == 0 || list_no != visits_[i - 1].list_no) {
            for (const CodeList* list : {corpus_->peek(list_no), corpus_->guests(list_no)}) {
                __builtin_prefetch(list);
                ahead_.lists.push_back(list);
            }
        }
    }
    ahead_.wants_scalars = true;
    ahead_.wants_alongs = context_->codec.inner_product;
    ahead_.start(context_->codec.layout);
    for (size_t first = 0, end = 0; first < visits_.size(); first = end) {
        while (end < visits_.size() && visits_[end].list_no == visits_[first].list_no) {
            end++;
        }
        if (end < visits_.size()) {
            corpus_->prefetch_anchor(visits_[end].list_no);
        }
        scan_list(&visits_[first], end - first);
    }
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

void Scan::scan_list(const Visit* visits, size_t n) {
    const size_t query_bytes = context_->codec.layout.padded_d * sizeof(float);
    list_scan_.open(*context_, *corpus_, visits->list_no, ahead_, lone_);
    for (size_t done = 0; done < n; done += kQueryGroup) {
        const size_t count = std::min(kQueryGroup, n - done);
        Visitor visitors[kQueryGroup];
        for (size_t i = 0; i < count; i++) {
            const size_t query_no = visits[done + i].query_no;
            visitors[i] = {
                    query(query_no),
                    &results_[query_no],
                    shared_.empty() ? nullptr : &shared_[query_no],
                    corpus_->hosts > 0 ? &guests_[query_no] : nullptr,
                    rankings_[query_no].product({visits->list_no, visits[done + i].cost}),
                    visits[done + i].rows};
        }
        for (size_t i = done + count; i < std::min(n, done + count + kQueryGroup); i++) {
            prefetch(query(visits[i].query_no), query_bytes);
            __builtin_prefetch(&results_[visits[i].query_no]);
        }
        list_scan_.scan(visitors, count, stats_);
        for (size_t i = 0; i < count; i++) {
            if (visitors[i].guests &&
                visitors[i].guests->is_crowded(visitors[i].results->limit())) {
                score_guests(visits[done + i].query_no);
            }
        }
    }
}

void Scan::score_guests(size_t query_no) {
    guests_[query_no].score(
            *context_, *corpus_, query(query_no), results_[query_no], lone_, stats_);
}

} // namespace faiss_tq
