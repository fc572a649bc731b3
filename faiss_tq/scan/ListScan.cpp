#include <faiss_tq/scan/ListScan.h>

#include <limits>
#include <numeric>

#include <faiss_tq/scan/cutoff.h>

namespace faiss_tq {

namespace {

constexpr float kBelowAll = -std::numeric_limits<float>::infinity();
constexpr size_t kScoreGroup = 4;    // codes scored between two looks at the limit
constexpr size_t kPrefetchRows = 32; // survivors on their way from memory at once
// Shared tables save a fixed time for each list, and their wider margin costs some for each code.
constexpr size_t kShortList = 2 * kPageRows;
constexpr uint8_t kUnasked = 2;

} // namespace

void ListScan::open(
        const ScanContext& context,
        Corpus& corpus,
        uint32_t list_no,
        ReadAhead& ahead,
        LoneScorer& lone) {
    context_ = &context;
    corpus_ = &corpus;
    list_no_ = list_no;
    ahead_ = &ahead;
    lone_ = &lone;
    list_ = &corpus.open(list_no);
    guests_ = corpus.guests(list_no);
    size_ = list_->size() + (guests_ ? guests_->size() : 0);
    if (size_ == 0) {
        return;
    }
    if (corpus.filtered) {
        verdicts_.assign(list_->size(), kUnasked);
    }
    anchor_ = corpus.anchor(list_no);
    summary_ = {0, false};
    if (context.codec.inner_product && context.settings.cascade) {
        summary_ = list_->summary();
        summary_.longest = std::max(summary_.longest, guests_ ? guests_->summary().longest : 0);
    }
}

// The guests' pages are numbered after the list's own.
ListScan::RunPage ListScan::page_at(size_t page_no) const {
    const bool of_guests = page_no >= list_->page_count();
    const CodeList& owner = of_guests ? *guests_ : *list_;
    page_no -= of_guests ? list_->page_count() : 0;
    return {owner.page(page_no), of_guests, page_no * kPageRows, owner.page_rows(page_no)};
}

size_t ListScan::rows_for(const Lane& lane, const RunPage& page) const {
    const size_t before = page.first + (page.of_guests ? list_->size() : 0);
    return std::min(page.rows, lane.rows - std::min(lane.rows, before));
}

void ListScan::scan(const Visitor* visitors, size_t count, ScanStats& stats) {
    if (size_ == 0) {
        return;
    }
    const bool shares = summary_.orthogonal && size_ <= kShortList;
    size_t rows = 0;
    for (size_t i = 0; i < count; i++) {
        Lane& lane = lanes_[i];
        static_cast<Visitor&>(lane) = visitors[i];
        lane.rows = std::min(lane.rows, size_);
        lane.query.prepare(
                *context_, lane.rotated, anchor_, lane.product, shares ? lane.shared : nullptr);
        rows = std::max(rows, lane.rows);
        stats.lists++;
        stats.codes += lane.rows;
    }
    const size_t own_rows = std::min(rows, list_->size());
    const size_t pages =
            (round_up(own_rows, kPageRows) + rows - own_rows + kPageRows - 1) / kPageRows;
    for (size_t first = 0; first < pages; first += kRunPages) {
        const size_t end = std::min(first + kRunPages, pages);
        run_.clear();
        for (size_t page_no = first; page_no < end; page_no++) {
            run_.push_back(page_at(page_no));
        }
        if (context_->settings.cascade) {
            first_pass(count);
        }
        for (Lane* lane = lanes_; lane < lanes_ + count; lane++) {
            if (!context_->settings.cascade) {
                pick_all(*lane);
            }
            second_pass(*lane, stats);
            queue_guests(*lane);
        }
    }
    ahead_ = nullptr;
}

// A later scan finds a short list in the cache, but not a long one.
void ListScan::name_blocks_ahead(size_t slot, const uint8_t** blocks) const {
    const Page& next = run_[std::min(slot + 1, run_.size() - 1)].page;
    for (size_t row = 0; row < run_[slot].rows; row += kBlockRows) {
        const uint8_t* block = ahead_ ? ahead_->next_block() : nullptr;
        *blocks++ = block ? block : next.signs + row * next.layout.sign_bytes;
    }
}

void ListScan::first_pass(size_t lanes) {
    const Kernel& kernel = context_->kernel;
    const uint8_t* tables[kQueryGroup];
    for (size_t i = 0; i < lanes; i++) {
        lanes_[i].query.aim(lanes_[i].results->limit(), summary_.longest);
        tables[i] = lanes_[i].query.tables();
        lanes_[i].codes = lanes_[i].count = 0;
    }
    if (ahead_ != nullptr) {
        ahead_->wants_scalars = lanes > 1 || lanes_[0].query.terms().least_sum == 0;
    }
    for (size_t slot = 0; slot < run_.size(); slot++) {
        const RunPage& part = run_[slot];
        const Page& page = part.page;
        const uint8_t* ahead[kPageRows / kBlockRows];
        name_blocks_ahead(slot, ahead);
        kernel.agreement(
                page.signs, (part.rows + kBlockRows - 1) / kBlockRows, page.layout.sign_bytes,
                tables, lanes, sums_, ahead);
        for (size_t i = 0; i < lanes; i++) {
            Lane& lane = lanes_[i];
            const size_t count = kernel.bounds(
                    sums_[i], page.norms, page.alongs, rows_for(lane, part), lane.query.terms(),
                    lane.results->limit(), lane.bounds + slot * kPageRows,
                    uint32_t(slot * kPageRows), lane.picked + lane.count);
            prefetch_survivors(lane, part, count);
            lane.count += count;
            lane.codes += part.of_guests ? 0 : count;
        }
    }
}

void ListScan::prefetch_survivors(const Lane& lane, const RunPage& part, size_t count) const {
    const uint32_t* picked = lane.picked + lane.count;
    if (part.of_guests) {
        for (size_t i = 0; i < std::min(count, kPrefetchRows); i++) {
            __builtin_prefetch(guests_->id_address(part.first + picked[i] % kPageRows));
        }
    } else if (lane.count + count <= kPrefetchRows && !corpus_->filtered) {
        for (size_t i = 0; i < count; i++) {
            part.page.prefetch_second_pass(picked[i] % kPageRows);
        }
    }
    for (size_t i = 0; !part.of_guests && list_->migrants() && i < std::min(count, kPrefetchRows);
         i++) {
        list_->migrants()->prefetch_slot(part.first + picked[i] % kPageRows);
    }
}

void ListScan::pick_all(Lane& lane) const {
    lane.codes = lane.count = 0;
    for (size_t slot = 0; slot < run_.size(); slot++) {
        const size_t rows = rows_for(lane, run_[slot]);
        std::fill_n(lane.bounds + slot * kPageRows, rows, kBelowAll);
        std::iota(lane.picked + lane.count, lane.picked + lane.count + rows, slot * kPageRows);
        lane.count += rows;
        lane.codes += run_[slot].of_guests ? 0 : rows;
    }
}

// Returns how many codes are left to score. From here on, bounds[i] belongs to picked[i] for those.
// The queries of a stop share the selector's answers.
size_t ListScan::keep_wanted(Lane& lane) {
    if (!corpus_->filtered && !(lane.guests && lane.guests->has_scored_any())) {
        for (size_t i = 0; i < lane.codes; i++) {
            lane.bounds[i] = lane.bounds[lane.picked[i]];
        }
        return lane.codes;
    }
    size_t kept = 0;
    for (size_t i = 0; i < lane.codes; i++) {
        const uint32_t row = lane.picked[kept] = lane.picked[i];
        lane.bounds[kept] = lane.bounds[row];
        if (corpus_->filtered) {
            uint8_t& verdict = verdicts_[offset_of(row)];
            if (verdict == kUnasked) {
                verdict = corpus_->admits(list_->id(offset_of(row)));
            }
            if (!verdict) {
                continue;
            }
        }
        kept += !(lane.guests && lane.guests->has_scored({list_no_, offset_of(row)}));
    }
    return kept;
}

void ListScan::second_pass(Lane& lane, ScanStats& stats) {
    const size_t wanted = keep_wanted(lane);
    if (wanted == 0) {
        return;
    }
    lane.query.finish(*context_);
    const Kernel& kernel = context_->kernel;
    lane.max_admitted_bound = kBelowAll;
    size_t count = wanted, few = std::max<size_t>(lane.results->k(), 4);
    if (count / 3 <= few || !context_->settings.cascade) {
        std::iota(chosen_, chosen_ + count, 0);
        score(lane, count, lane.codes <= kPrefetchRows && !corpus_->filtered, stats);
        return;
    }
    // Among many survivors the best few go first: they tighten the limit, which drops most others.
    for (float scored = kBelowAll; count / 3 > few; few *= 3) {
        const float cut = std::min(cutoff(lane.bounds, wanted, few, minima_), lane.bar());
        score(lane, kernel.select(lane.bounds, wanted, scored, cut, chosen_), false, stats);
        scored = std::max(scored, cut);
        count = kernel.select(lane.bounds, wanted, scored, lane.bar(), chosen_);
    }
    score(lane, count, false, stats);
}

void ListScan::score(Lane& lane, size_t count, bool prefetched, ScanStats& stats) {
    const Codec& codec = context_->codec;
    for (size_t next = 0, fetched = prefetched && !list_->migrants() ? count : 0; next < count;) {
        const float bar = lane.bar();
        for (; fetched < std::min(count, next + kPrefetchRows); fetched++) {
            if (lane.bounds[chosen_[fetched]] <= bar) {
                const uint32_t row = lane.picked[chosen_[fetched]];
                run_[row / kPageRows].page.prefetch_second_pass(row % kPageRows);
                if (const Origin origin = list_->origin(offset_of(row))) {
                    __builtin_prefetch(origin.anchor);
                    prefetch(origin.signs, codec.layout.sign_bytes + sizeof(CodeScalars));
                }
            }
        }

        uint32_t group[kScoreGroup];
        size_t n = 0;
        for (; next < count && n < kScoreGroup; next++) {
            group[n] = chosen_[next];
            n += !(lane.bounds[group[n]] > bar);
        }
        stats.rescored += n;
        n = list_->migrants() ? score_migrants(lane, group, n, stats) : n;
        RowBits bits[kScoreGroup];
        for (size_t i = 0; i < n; i++) {
            const uint32_t row = lane.picked[group[i]];
            bits[i] = run_[row / kPageRows].page.bits(row % kPageRows);
            __builtin_prefetch(list_->id_address(offset_of(row)));
        }
        int64_t dots[kScoreGroup];
        context_->kernel.level_dots(
                bits, n, lane.query.integers(), codec.layout.padded_d, codec.integer_levels(),
                codec.layout.magnitude_bits, dots);

        for (size_t i = 0; i < n; i++) {
            const uint32_t row = lane.picked[group[i]];
            if (offer_code(
                        *context_, *corpus_, lane.query, *list_, {list_no_, offset_of(row)},
                        bits[i], run_[row / kPageRows].page.scalars(row % kPageRows), dots[i],
                        *lane.results)) {
                lane.max_admitted_bound = std::max(lane.max_admitted_bound, lane.bounds[group[i]]);
                stats.updates++;
            }
        }
    }
}

// Returns how many of a group are left, which are no migrants.
size_t ListScan::score_migrants(Lane& lane, uint32_t* group, size_t n, ScanStats& stats) {
    size_t left = 0, migrants = 0;
    uint32_t others[kScoreGroup];
    for (size_t i = 0; i < n; i++) {
        const uint32_t chosen = group[i], offset = offset_of(lane.picked[chosen]);
        const Origin origin = list_->origin(offset);
        const bool migrant = bool(origin);
        if (migrant) {
            origin.anchor->prefetch(context_->codec.layout.padded_d);
        }
        group[left] = others[migrants] = chosen;
        left += !migrant;
        migrants += migrant;
        __builtin_prefetch(list_->id_address(offset));
    }
    for (size_t i = 0; i < migrants; i++) {
        const Place place = {list_no_, offset_of(lane.picked[others[i]])};
        if (lone_->offer(*context_, *corpus_, *list_, place, lane.rotated, *lane.results)) {
            lane.max_admitted_bound = std::max(lane.max_admitted_bound, lane.bounds[others[i]]);
            stats.updates++;
        }
    }
    return left;
}

void ListScan::queue_guests(Lane& lane) const {
    for (size_t i = lane.codes; i < lane.count; i++) {
        const uint32_t row = lane.picked[i];
        if (!(lane.bounds[row] > lane.results->limit())) {
            lane.guests->push(lane.bounds[row], Place::unpack(guests_->id(offset_of(row))));
        }
    }
}

} // namespace faiss_tq
