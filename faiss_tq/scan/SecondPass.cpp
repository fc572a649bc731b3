#include <faiss_tq/scan/SecondPass.h>

#include <algorithm>
#include <limits>

#include <faiss_tq/store/ColdPages.h>

namespace faiss_tq {

namespace {

constexpr float kBelowAll = -std::numeric_limits<float>::infinity();
constexpr size_t kRowsAhead = 24; // on their way from memory at once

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
        score(query, wave_.data(), open_wave(query, n), lane);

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
size_t SecondPass::open_wave(Query& query, size_t n) {
    Corpus& corpus = *state_.corpus;
    const RowStore* rows = corpus.rows;
    Slot* const wave = wave_.data();
    for (size_t i = 0; i < n; i++) {
        const uint64_t entry = query.survivors.entries[picked_[i]];
        wave[i] = rows ? load<uint32_t>(reinterpret_cast<const uint8_t*>(entry)) : entry;
    }
    auto keep_if = [&](const auto& wanted) {
        size_t kept = 0;
        for (size_t i = 0; i < n; i++) {
            wave[kept] = wave[i];
            kept += wanted(wave[i]);
        }
        n = kept;
    };
    if (rows && rows->width() > 1) {
        keep_if([&](Slot slot) { return query.scored.add(uint32_t(slot)); });
    }
    if (TrialLog* trial = query.trial) {
        keep_if([&](Slot slot) {
            return !std::binary_search(trial->left_out.begin(), trial->left_out.end(), slot);
        });
        trial->scored.insert(trial->scored.end(), wave, wave + n);
    }
    if (corpus.filtered) {
        for (size_t i = 0; rows && i < n; i++) {
            rows->row(wave[i]); // It checks the slot.
            __builtin_prefetch(rows->ids().address(wave[i]));
        }
        query.asked += n;
        keep_if([&](Slot slot) {
            const auto [list_no, offset] = Place::unpack(slot);
            return corpus.admits(rows ? rows->ids()[slot] : corpus.open(list_no).id(offset));
        });
        query.passed += n;
    }
    return n;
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
    if (!anchored.is_delicate(level_dot, code) ||
        cost - anchored.rounding_bound(level_dot, code) > query.results->limit()) {
        return cost;
    }
    fine_.set_rotated(*state_.context, query.rotated);
    fine_.set_anchor(anchor);
    return fine_.cost(code);
}

// A row is fetched well ahead. Once it is there, it tells which anchor to fetch.
void SecondPass::score_rows(Query& query, const Slot* slots, size_t n, size_t lane) {
    const RowStore& store = *state_.corpus->rows;
    for (size_t i = 0; state_.corpus->cold && i < n; i++) {
        ColdPages::ask_for(store.row(slots[i]), store.layout.size);
    }
    for (size_t first = 0, fetched = 0, anchored = 0; first < n; first += kGroup) {
        for (; fetched < std::min(n, first + kRowsAhead); fetched++) {
            prefetch(store.row(slots[fetched]), store.layout.size);
        }
        for (; anchored < std::min(n, first + 2 * kGroup); anchored++) {
            const uint32_t number = store.layout.anchor(store.row(slots[anchored]));
            if (number < store.anchors().size()) {
                store.anchors().prefetch(number);
            } else {
                const float* copy = store.held_copy(slots[anchored]);
                prefetch(copy, copy ? store.codec->layout.padded_d * sizeof(float) : 0);
            }
        }
        score_row_group(query, slots + first, std::min(kGroup, n - first), lane);
    }
}

void SecondPass::score_row_group(Query& query, const Slot* slots, size_t n, size_t lane) {
    const ScanContext& context = *state_.context;
    const RowStore& store = *state_.corpus->rows;
    const CodeLayout& layout = context.codec.layout;
    const uint8_t* rows[kGroup];
    const Anchor* anchors[kGroup];
    float costs[kGroup];
    for (size_t i = 0; i < n; i++) {
        rows[i] = store.row(slots[i]);
        const float* copy =
                store.layout.anchor(rows[i]) == kNone ? store.held_copy(slots[i]) : nullptr;
        anchors[i] = copy ? nullptr : &store.anchor_of_row(rows[i]);
        costs[i] = copy ? context.exact_cost(query.rotated, copy) : 0;
    }
    // Rows meet the same frame if their anchors are bytes from one origin, or the same floats.
    for (size_t first = 0, end = 1; first < n; first = end++) {
        if (anchors[first] == nullptr) {
            continue;
        }
        while (end < n && anchors[end] && anchors[end]->point == anchors[first]->point &&
               anchors[end]->origin == anchors[first]->origin) {
            end++;
        }
        AnchoredQuery anchored = state_.frames.for_second_pass(query, *anchors[first], lane);
        int64_t dots[kGroup];
        if (store.layout.in_bytes(*anchors[first])) {
            context.kernel.row_dots(
                    rows + first, end - first, anchored.frame().integers(), layout.padded_d,
                    store.layout.levels, dots + first);
        } else {
            RowBits bits[kGroup];
            std::transform(rows + first, rows + end, bits, [&](const uint8_t* row) {
                return store.layout.view(row, *anchors[first]).bits;
            });
            context.kernel.level_dots(
                    bits, end - first, anchored.frame().integers(), layout.padded_d,
                    context.codec.integer_levels(), layout.magnitude_bits, dots + first);
        }
        for (size_t i = first; i < end; i++) {
            if (i > first && anchors[i] != anchors[i - 1]) {
                anchored = state_.frames.for_second_pass(query, *anchors[i], lane);
            }
            costs[i] = cost_of(
                    query, anchored, *anchors[i], store.layout.view(rows[i], *anchors[i]), dots[i]);
        }
    }
    for (size_t i = 0; i < n; i++) {
        if (costs[i] <= query.results->limit() && query.results->offer({costs[i], slots[i], 0})) {
            __builtin_prefetch(store.ids().address(slots[i]));
            state_.stats.updates++;
        }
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
                __builtin_prefetch(list->id_address(offset));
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
