#include <faiss_tq/scan/SecondPass.h>

#include <algorithm>
#include <limits>
#include <utility>

#include <faiss_tq/store/ColdPages.h>

namespace faiss_tq {

namespace {

constexpr float kBelowAll = -std::numeric_limits<float>::infinity();
constexpr size_t kRowsAhead = 24; // on their way from memory at once
// In scanned codes: finding a survivor's id, and asking the filter about it.
constexpr double kAskingPrice = 20;

} // namespace

void SecondPass::run(Query& query, bool all, size_t lane) {
    const Kernel& kernel = state_.context->kernel;
    Survivors& waiting = query.survivors;
    const Results& results = *query.results;
    picked_.resize(std::max(picked_.size(), waiting.bounds.size()));
    wave_.resize(picked_.size());
    const size_t k = std::min(results.k(), waiting.size);
    // The best few go first: they tighten the limit, which drops most others.
    for (size_t few = k + k / 4 + 2; waiting.size > 0; few *= 2) {
        float* const bounds = waiting.bounds.data();
        float cut = results.limit();
        if (2 * waiting.size > 3 * few) {
            cut = std::min(cut, kernel.cutoff(bounds, waiting.size, few));
        }
        const size_t n = kernel.select(bounds, waiting.size, kBelowAll, cut, picked_.data());
        score(query, wave_.data(), open_wave(query, n, lane), lane);

        waiting.size = kernel.select(bounds, waiting.size, cut, results.limit(), picked_.data());
        for (size_t i = 0; i < waiting.size; i++) {
            bounds[i] = bounds[picked_[i]];
            waiting.entries[i] = waiting.entries[picked_[i]];
        }
        if (!all && results.has_limit()) {
            break;
        }
    }
}

// Finds the slots of n picked survivors, and returns how many are new and pass the filter.
size_t SecondPass::open_wave(Query& query, size_t n, size_t lane) {
    Corpus& corpus = *state_.corpus;
    const RowStore* rows = corpus.rows;
    Slot* const wave = wave_.data();
    for (size_t i = 0; rows && i < n; i++) {
        prefetch(reinterpret_cast<const void*>(query.survivors.entries[picked_[i]]));
    }
    for (size_t i = 0; i < n; i++) {
        const uint64_t entry = query.survivors.entries[picked_[i]];
        wave[i] = rows ? load<uint32_t>(reinterpret_cast<const uint8_t*>(entry)) : entry;
    }
    auto keep_if = [&](const auto& wanted) {
        size_t kept = 0;
        for (size_t i = 0; i < n; i++) {
            wave[kept] = wave[i];
            picked_[kept] = picked_[i];
            kept += wanted(wave[i]);
        }
        n = kept;
    };
    if (rows && rows->width() > 1) {
        keep_if([&](Slot slot) { return query.scored.add(uint32_t(slot)); });
    }
    if (TrialLog* trial = query.trial) {
        keep_if([&](Slot slot) { return slot != trial->left_out; });
        trial->scored.insert(trial->scored.end(), wave, wave + n);
    }
    return corpus.filtered ? filter_wave(query, n, lane) : n;
}

size_t SecondPass::filter_wave(Query& query, size_t n, size_t lane) {
    Corpus& corpus = *state_.corpus;
    const RowStore* rows = corpus.rows;
    for (size_t i = 0; rows && i < n; i++) {
        rows->row(wave_[i]); // It checks the slot.
        prefetch(rows->ids().address(wave_[i]));
    }
    const bool ranks_refused = query.ranks_refused && !query.progress.stopped;
    query.patience -= kAskingPrice * double(n);
    size_t passed = 0;
    refused_.clear();
    for (size_t i = 0; i < n; i++) {
        const Slot slot = wave_[i];
        const auto [list_no, offset] = Place::unpack(slot);
        if (corpus.admits(rows ? rows->ids()[slot] : corpus.open(list_no).id(offset))) {
            wave_[passed++] = slot;
        } else if (ranks_refused && query.survivors.bounds[picked_[i]] <= query.refused.limit()) {
            refused_.push_back(slot);
        }
    }
    if (!refused_.empty()) {
        const size_t updates = state_.stats.updates;
        Results* const results = std::exchange(query.results, &query.refused);
        score(query, refused_.data(), refused_.size(), lane);
        query.results = results;
        state_.stats.updates = updates;
    }
    return passed;
}

void SecondPass::score(Query& query, const Slot* slots, size_t n, size_t lane) {
    state_.stats.rescored += n;
    if (state_.corpus->rows != nullptr) {
        score_rows(query, slots, n, lane);
    } else {
        score_places(query, slots, n, lane);
    }
}

inline float SecondPass::cost_of(
        Query& query,
        const AnchoredQuery& anchored,
        const Anchor& anchor,
        const CodeView& code,
        int64_t level_dot) {
    const float cost = anchored.cost(level_dot, code);
    return __builtin_expect(anchored.is_delicate(level_dot, code), false)
                   ? finer_cost(query, anchored, anchor, code, level_dot)
                   : cost;
}

// It takes copies, so that its callers can keep theirs in registers.
__attribute__((noinline)) float SecondPass::finer_cost(
        Query& query,
        AnchoredQuery anchored,
        const Anchor& anchor,
        CodeView code,
        int64_t level_dot) {
    const float cost = anchored.cost(level_dot, code);
    if (cost - anchored.rounding_bound(level_dot, code) > query.results->limit()) {
        return cost;
    }
    fine_.set_rotated(*state_.context, query.rotated);
    fine_.set_anchor(anchor);
    return fine_.cost(code);
}

// A row is fetched well ahead. Once it is there, it tells which anchor or copy to fetch.
void SecondPass::score_rows(Query& query, const Slot* slots, size_t n, size_t lane) {
    const RowStore& store = *state_.corpus->rows;
    for (size_t i = 0; state_.corpus->cold && i < n; i++) {
        ColdPages::ask_for(store.row(slots[i]), store.layout.size);
    }
    RowGroup groups[2];
    size_t fetched = 0;
    auto open = [&](size_t first) {
        for (; fetched < std::min(n, first + kRowsAhead); fetched++) {
            prefetch(store.row(slots[fetched]), store.layout.size);
        }
        open_rows(slots + first, std::min(kGroup, n - first), groups[first / kGroup % 2]);
    };
    open(0);
    for (size_t first = 0; first < n; first += kGroup) {
        if (first + kGroup < n) {
            open(first + kGroup);
        }
        score_row_group(query, groups[first / kGroup % 2], lane);
    }
}

void SecondPass::open_rows(const Slot* slots, size_t n, RowGroup& group) const {
    const RowStore& store = *state_.corpus->rows;
    group.size = group.held = 0;
    for (const Slot* slot = slots; slot < slots + n; slot++) {
        const uint8_t* row = store.row(*slot);
        if (const float* copy = store.held_copy(*slot)) {
            const size_t bytes = store.codec->layout.padded_d * sizeof(float);
            state_.corpus->cold ? ColdPages::ask_for(copy, bytes) : prefetch(copy, bytes);
            group.copies[group.held++] = {*slot, copy};
            continue;
        }
        store.prefetch_anchor(row);
        group.slots[group.size] = *slot;
        group.rows[group.size++] = row;
    }
}

inline void SecondPass::offer_row(Query& query, Slot slot, float cost) {
    if (cost <= query.results->limit() && query.results->offer({cost, slot, 0})) {
        prefetch(state_.corpus->rows->ids().address(slot));
        state_.stats.updates++;
    }
}

// Rows meet the same frame if their anchors are bytes from one origin, or the same floats.
void SecondPass::score_row_group(Query& query, const RowGroup& group, size_t lane) {
    const ScanContext& context = *state_.context;
    const RowStore& store = *state_.corpus->rows;
    const Anchor* anchors[kGroup];
    float costs[kGroup];
    for (size_t i = 0; i < group.size; i++) {
        anchors[i] = &store.anchor_of_row(group.rows[i]);
    }
    for (size_t first = 0, end = 1; first < group.size; first = end++) {
        const Anchor& leader = *anchors[first];
        while (end < group.size && anchors[end]->point == leader.point &&
               anchors[end]->origin == leader.origin) {
            end++;
        }
        const Run run = {end - first, group.rows + first, anchors + first, costs + first};
        if (leader.point == nullptr && context.settings.estimator != ESTIMATOR_PLAIN) {
            score_in_bulk(query, run, lane);
        } else {
            score_in_turn(query, run, lane);
        }
    }
    for (size_t i = 0; i < group.size; i++) {
        offer_row(query, group.slots[i], costs[i]);
    }
    for (size_t i = 0; i < group.held; i++) {
        const auto [slot, copy] = group.copies[i];
        offer_row(query, slot, context.exact_cost(query.rotated, copy));
    }
}

inline void SecondPass::multiply(const Run& run, const Frame& frame, int64_t* dots) const {
    const ScanContext& context = *state_.context;
    const CodeLayout& layout = context.codec.layout;
    const RowLayout& rows = state_.corpus->rows->layout;
    if (rows.in_bytes(*run.anchors[0])) {
        return context.kernel.row_dots(
                run.rows, run.size, frame.integers(), layout.padded_d, rows.levels, dots);
    }
    RowBits bits[kGroup];
    std::transform(run.rows, run.rows + run.size, bits, [&](const uint8_t* row) {
        return RowBits{row, 1, row + layout.sign_bytes};
    });
    context.kernel.level_dots(
            bits, run.size, frame.integers(), layout.padded_d, context.codec.integer_levels(),
            layout.magnitude_bits, dots);
}

void SecondPass::score_in_turn(Query& query, const Run& run, size_t lane) {
    AnchoredQuery anchored = state_.frames.for_second_pass(query, *run.anchors[0], lane);
    int64_t dots[kGroup];
    multiply(run, anchored.frame(), dots);
    for (size_t i = 0; i < run.size; i++) {
        const Anchor& anchor = *run.anchors[i];
        if (i > 0 && &anchor != run.anchors[i - 1]) {
            anchored = state_.frames.for_second_pass(query, anchor, lane);
        }
        const CodeView code = state_.corpus->rows->layout.view(run.rows[i], anchor);
        run.costs[i] = cost_of(query, anchored, anchor, code, dots[i]);
    }
}

void SecondPass::score_in_bulk(Query& query, const Run& run, size_t lane) {
    const ScanContext& context = *state_.context;
    const RowLayout& layout = state_.corpus->rows->layout;
    const Frame& frame = state_.frames.at(query, run.anchors[0]->origin, 1, true, lane);
    const int8_t* bytes[kGroup];
    std::transform(run.anchors, run.anchors + run.size, bytes, [](const Anchor* anchor) {
        return anchor->bytes;
    });
    int64_t dots[kGroup], anchor_dots[kGroup];
    multiply(run, frame, dots);
    context.kernel.byte_dots(
            bytes, run.size, frame.integers(), context.codec.layout.padded_d, anchor_dots);
    for (size_t i = 0; i < run.size; i++) {
        const Anchor& anchor = *run.anchors[i];
        const AnchoredQuery own(context, query.norm2, anchor, frame, anchor_dots[i]);
        run.costs[i] = cost_of(query, own, anchor, layout.view(run.rows[i], anchor), dots[i]);
    }
}

void SecondPass::score_places(Query& query, const Slot* slots, size_t n, size_t lane) {
    const ScanContext& context = *state_.context;
    const CodeLayout& layout = context.codec.layout;
    Corpus& corpus = *state_.corpus;
    for (size_t first = 0, end = 0, fetched = 0; first < n; first = end) {
        for (; fetched < std::min(n, first + kRowsAhead); fetched++) {
            const auto [list_no, offset] = Place::unpack(slots[fetched]);
            if (const CodeList* list = corpus.peek(list_no)) {
                const Page page = list->page(offset / kPageRows);
                page.prefetch_second_pass(offset % kPageRows);
                prefetch(list->id_address(offset));
                if (list_no != Place::unpack(slots[0]).list_no) {
                    page.prefetch_first_pass(offset % kPageRows);
                }
            }
        }
        const uint32_t list_no = Place::unpack(slots[first]).list_no;
        const CodeList& list = corpus.open(list_no);
        const Anchor anchor = corpus.anchor(list_no);
        const AnchoredQuery anchored = state_.frames.for_second_pass(query, anchor, lane);
        RowBits bits[kGroup];
        CodeScalars scalars[kGroup];
        for (; end < std::min(n, first + kGroup) && Place::unpack(slots[end]).list_no == list_no;
             end++) {
            const size_t offset = Place::unpack(slots[end]).offset;
            const Page page = list.page(offset / kPageRows);
            bits[end - first] = page.bits(offset % kPageRows);
            scalars[end - first] = page.scalars(offset % kPageRows);
        }
        int64_t dots[kGroup];
        context.kernel.level_dots(
                bits, end - first, anchored.frame().integers(), layout.padded_d,
                context.codec.integer_levels(), layout.magnitude_bits, dots);
        for (size_t i = 0; i < end - first; i++) {
            const Slot slot = slots[first + i];
            const float cost = cost_of(query, anchored, anchor, {bits[i], scalars[i]}, dots[i]);
            state_.stats.updates +=
                    cost <= query.results->limit() &&
                    query.results->offer({cost, slot, list.id(Place::unpack(slot).offset)});
        }
    }
}

} // namespace faiss_tq
