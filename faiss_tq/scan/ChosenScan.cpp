#include <faiss_tq/scan/ChosenScan.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>

namespace faiss_tq {

namespace {

constexpr size_t kPlacesAhead = 4; // on their way from memory

bool share_block(Place a, Place b) {
    return a.list_no == b.list_no && a.offset / kBlockRows == b.offset / kBlockRows;
}

} // namespace

size_t ChosenScan::cost(const std::vector<Place>& places) {
    size_t codes = 0;
    for (size_t i = 0; i < places.size(); i++) {
        const bool opens_list = i == 0 || places[i].list_no != places[i - 1].list_no;
        codes += 4 + (opens_list ? kListPrice : 0) +
                 (i == 0 || !share_block(places[i], places[i - 1]) ? kBlockRows : 0);
    }
    return codes;
}

ScanStats ChosenScan::run(
        const ScanContext& context,
        const Corpus& corpus,
        const std::vector<Place>& places,
        size_t n,
        const float* queries,
        Results* results) {
    places_ = &places;
    stats_ = {};
    lone_.reset();
    shared_room_.resize(SignTables::size(context.codec.layout));
    bounds_.resize(places.size());
    for (size_t i = 0; i < n; i++, queries += context.codec.layout.padded_d) {
        for (uint32_t j = 0; j < places.size(); j++) {
            bounds_[j] = {-std::numeric_limits<float>::infinity(), j};
        }
        if (context.settings.cascade) {
            first_pass(context, corpus, queries);
        }
        second_pass(context, corpus, queries, results[i]);
        stats_.codes += places.size();
    }
    return stats_;
}

void ChosenScan::first_pass(const ScanContext& context, const Corpus& corpus, const float* query) {
    const std::vector<Place>& places = *places_;
    const auto& [codec, kernel, settings] = context;
    SharedTables shared = {
            std::sqrt(kernel.dot(query, query, codec.layout.padded_d)), shared_room_.data(), {}};
    alignas(kCacheLine) uint16_t sums[kQueryGroup][kPageRows];
    alignas(kCacheLine) float bounds[kBlockRows];
    for (size_t i = 0; i < places.size(); i++) {
        const Place place = places[i];
        const CodeList& list = *corpus.peek(place.list_no);
        if (i == 0 || place.list_no != places[i - 1].list_no) {
            const bool shares = context.can_share_tables() && list.summary().orthogonal;
            list_query_.prepare(
                    context, query, corpus.anchor(place.list_no), {}, shares ? &shared : nullptr);
            list_query_.aim(Results::kNoLimit, 0);
            stats_.lists++;
        }
        if (i == 0 || !share_block(place, places[i - 1])) {
            const Place next = places[std::min(i + kPlacesAhead, places.size() - 1)];
            const Page later = corpus.peek(next.list_no)->page(next.offset / kPageRows);
            const uint8_t* ahead = later.block_signs(next.offset % kPageRows);
            later.prefetch_scalars(next.offset % kPageRows);
            if (next.list_no != place.list_no) {
                corpus.prefetch_anchor(next.list_no);
            }

            const Page page = list.page(place.offset / kPageRows);
            const size_t first = place.offset % kPageRows / kBlockRows * kBlockRows;
            const uint8_t* tables = list_query_.tables();
            kernel.agreement(
                    page.block_signs(first), 1, codec.layout.sign_bytes, &tables, 1, sums, &ahead);
            kernel.bounds(
                    sums[0], page.norms + 4 * first, page.alongs + 2 * first,
                    std::min(kBlockRows, list.page_rows(place.offset / kPageRows) - first),
                    list_query_.terms(), 0, bounds, 0, nullptr);
        }
        // NaN would break the order of the heap.
        bounds_[i].first = std::max(bounds_[i].first, bounds[place.offset % kBlockRows]);
    }
}

void ChosenScan::second_pass(
        const ScanContext& context, const Corpus& corpus, const float* query, Results& results) {
    std::make_heap(bounds_.begin(), bounds_.end(), std::greater<>());
    // A twin of a code that entered has its bound, and must be scored to settle the tie.
    float admitted = -std::numeric_limits<float>::infinity();
    for (auto end = bounds_.end();
         end != bounds_.begin() && bounds_[0].first <= std::max(results.limit(), admitted); --end) {
        const auto [bound, number] = bounds_[0];
        std::pop_heap(bounds_.begin(), end, std::greater<>());
        LoneScorer::prefetch_code(corpus, (*places_)[bounds_[0].second]);
        const Place place = (*places_)[number];
        stats_.rescored++;
        if (lone_.offer(context, corpus, *corpus.peek(place.list_no), place, query, results)) {
            admitted = bound;
            stats_.updates++;
        }
    }
}

} // namespace faiss_tq
