#include <faiss_tq/scan/FirstPass.h>

#include <algorithm>
#include <numeric>

#include <faiss_tq/store/ColdPages.h>

namespace faiss_tq {

namespace {

constexpr size_t kCrowd = 1024;      // survivors that are not left to wait
constexpr size_t kFewSurvivors = 32; // that are worth fetching before they are compared
// Shared tables save a fixed time for each list, and their wider margin costs some for each code.
// Up to this cosine between a query and an anchor, they widen it by under a sixth.
constexpr size_t kShortList = 2 * kPageRows;
constexpr float kFarCosine = 0.5f;

size_t pick_all(size_t rows, float* bounds, uint32_t* picked) {
    std::fill_n(bounds, rows, Survivors::kCertain);
    std::iota(picked, picked + rows, 0);
    return rows;
}

// Drops the picks of postings that have left, and of those past the first `wanted` that have not.
// Returns how many of the page's count towards that.
size_t drop_unwanted(const PostingList& list, size_t page_no, size_t wanted, PostingScan& scan) {
    size_t end = 0, counted = 0, kept = 0;
    for (; end < list.pages()[page_no].rows && counted < wanted; end++) {
        counted += !list.has_left(page_no, end);
    }
    for (size_t i = 0; i < scan.count; i++) {
        scan.bounds[kept] = scan.bounds[i];
        scan.picked[kept] = scan.picked[i];
        kept += scan.picked[i] < end && !list.has_left(page_no, scan.picked[i]);
    }
    scan.count = kept;
    return counted;
}

} // namespace

void FirstPass::run(const Visit* visits, size_t n) {
    const RowStore* store = state_.corpus->rows;
    const size_t padded_d = state_.context->codec.layout.padded_d;
    plan_reads(visits, n);
    for (size_t first = 0, end = 0; first < n; first = end) {
        const uint32_t list_no = visits[first].list_no;
        // A caller may name a list twice for one query, whose visits cannot then go side by side.
        end = first + 1;
        while (end < std::min(n, first + kQueryGroup) && visits[end].list_no == list_no &&
               visits[end].query != visits[end - 1].query) {
            end++;
        }
        if (end < n && visits[end].list_no != list_no && store == nullptr) {
            const float* point = state_.corpus->anchor(visits[end].list_no).point;
            prefetch(point, padded_d * sizeof(float));
        } else if (end < n && visits[end].list_no != list_no) {
            store->anchors().prefetch(store->lists()[visits[end].list_no].summary.anchor);
        }
        for (size_t i = end; i < std::min(n, 2 * end - first + 1); i++) {
            if (const Query& next = *visits[i].query; &next != visits[first].query) {
                const bool has_tables = store != nullptr && next.has_frame;
                prefetch(
                        has_tables ? static_cast<const void*>(next.frame.tables()) : next.rotated,
                        padded_d * sizeof(float));
                prefetch(next.frame.integers(), has_tables ? padded_d * sizeof(int16_t) : 0);
                prefetch(next.results);
                prefetch(visits[std::min(i + kQueryGroup, n - 1)].query, sizeof(Query));
            }
        }
        reads_ahead_ = first == 0 || visits[first - 1].list_no != list_no;
        if (store != nullptr) {
            scan_postings(visits + first, end - first);
        } else {
            scan_codes(visits + first, end - first);
        }
    }
}

void FirstPass::plan_reads(const Visit* visits, size_t n) {
    const Corpus& corpus = *state_.corpus;
    const Codec& codec = state_.context->codec;
    ahead_.stops.clear();
    for (size_t i = 0; i < n; i++) {
        const uint32_t list_no = visits[i].list_no;
        if (i > 0 && list_no == visits[i - 1].list_no) {
            continue;
        }
        if (corpus.rows != nullptr) {
            for (const PostingPage& page : corpus.rows->lists()[list_no].pages()) {
                if (page.rows > 0) {
                    ahead_.stops.push_back({page.data, page.rows, nullptr, 0});
                }
                if (corpus.cold) {
                    ColdPages::ask_for(page.data, page.bytes());
                }
            }
        } else if (const CodeList* list = corpus.peek(list_no)) {
            for (size_t page_no = 0; page_no < list->page_count(); page_no++) {
                const Page page = list->page(page_no);
                const uint8_t* end = codec.inner_product ? page.gains : page.alongs;
                ahead_.stops.push_back(
                        {page.signs, list->page_rows(page_no), page.norms,
                         size_t(end - page.norms)});
            }
        }
    }
    if (corpus.rows != nullptr && n > 0) {
        corpus.rows->anchors().prefetch(corpus.rows->lists()[visits->list_no].summary.anchor);
    }
    const size_t sign_bytes = codec.layout.sign_bytes;
    ahead_.start(corpus.rows ? posting_block_bytes(sign_bytes) : kBlockRows * sign_bytes);
}

// A later scan finds a short list in the cache, but not a long one.
inline void FirstPass::name_blocks_ahead(
        const uint8_t* next_page, size_t rows, size_t block_bytes) {
    const size_t blocks = (rows + kBlockRows - 1) / kBlockRows;
    for (size_t i = reads_ahead_ ? ahead_.name(blocks, blocks_ahead_) : 0; i < blocks; i++) {
        blocks_ahead_[i] = next_page + i * block_bytes;
    }
}

void FirstPass::count_visits(
        const Visit* visits, size_t n, size_t size, float longest, size_t* wanted) {
    for (size_t i = 0; i < n; i++) {
        Query& query = *visits[i].query;
        wanted[i] = query.has_given_up() ? 0 : std::min<size_t>(visits[i].rows, size);
        query.patience -= kListPrice + double(wanted[i]);
        query.longest = std::max(query.longest, longest);
        state_.stats.lists += wanted[i] > 0;
        state_.stats.codes += wanted[i];
    }
}

void FirstPass::scan_postings(const Visit* visits, size_t n) {
    const ScanContext& context = *state_.context;
    const size_t sign_bytes = context.codec.layout.sign_bytes;
    const PostingList& list = state_.corpus->rows->lists()[visits->list_no];
    const Anchor& anchor = state_.corpus->rows->anchor_of_list(visits->list_no);
    const std::vector<PostingPage>& pages = list.pages();
    PostingScan scans[kQueryGroup];
    size_t wanted[kQueryGroup] = {};
    count_visits(visits, n, list.size(), list.summary.longest, wanted);
    const bool takes_all = context.settings.cascade && !list.has_marks() &&
                           *std::min_element(wanted, wanted + n) == list.size();
    for (size_t page_no = 0; page_no < pages.size() && *std::max_element(wanted, wanted + n) > 0;
         page_no++) {
        const PostingPage page = pages[page_no];
        for (size_t i = 0; i < n; i++) {
            Query& query = *visits[i].query;
            if (page_no % kRunPages == 0) {
                if (wanted[i] > 0 && query.survivors.size >= kCrowd) {
                    second_.run(query, true, i);
                }
                scans[i] = state_.frames.for_first_pass(query, anchor, i)
                                   .posting_terms(
                                           query.results->limit(), list.summary, context.margin);
            }
            query.survivors.make_room(page.rows);
            scans[i].bounds = &query.survivors.bounds[query.survivors.size];
            scans[i].picked = picked_[i];
            if (!context.settings.cascade) {
                scans[i].count = pick_all(page.rows, scans[i].bounds, picked_[i]);
            }
        }
        if (context.settings.cascade) {
            const uint8_t* next_page = pages[std::min(page_no + 1, pages.size() - 1)].data;
            name_blocks_ahead(next_page, page.rows, posting_block_bytes(sign_bytes));
            context.kernel.scan_postings(page.data, page.rows, sign_bytes, scans, n, blocks_ahead_);
        }
        for (size_t i = 0; i < n; i++) {
            wanted[i] -= takes_all ? 0 : drop_unwanted(list, page_no, wanted[i], scans[i]);
            const size_t count = scans[i].count;
            Survivors& survivors = visits[i].query->survivors;
            uint64_t* entries = &survivors.entries[survivors.size];
            survivors.size += count;
            for (size_t j = 0; j < count; j++) {
                entries[j] = reinterpret_cast<uintptr_t>(page.slot_address(picked_[i][j]));
            }
            for (size_t j = 0; j < count; j += 1 + count / kFewSurvivors) {
                prefetch(page.slot_address(picked_[i][j]));
            }
        }
    }
}

CodeList::Summary FirstPass::summary_of(const CodeList& list) const {
    if (!state_.context->codec.inner_product) {
        return {0, false};
    }
    CodeList::Summary summary = list.summary();
    summary.orthogonal &= list.size() <= kShortList;
    return summary;
}

// Where a residual is orthogonal to its anchor, centring only lowers the error, and hardly at all
// for a far list. Short ones therefore share the tables of the query as it is.
Anchor FirstPass::first_pass_anchor(
        const Query& query, uint32_t list_no, CodeList::Summary summary) {
    const ScanContext& context = *state_.context;
    Anchor anchor = state_.corpus->anchor(list_no);
    if (summary.orthogonal && context.settings.estimator != ESTIMATOR_PLAIN) {
        const float product =
                context.kernel.dot(query.rotated, anchor.point, context.codec.layout.padded_d);
        if (std::abs(product) < kFarCosine * std::sqrt(query.norm2) * anchor.norm) {
            anchor.origin = nullptr;
        }
    }
    return anchor;
}

void FirstPass::scan_codes(const Visit* visits, size_t n) {
    const ScanContext& context = *state_.context;
    const uint32_t list_no = visits->list_no;
    const CodeList& list = state_.corpus->open(list_no);
    const CodeList::Summary summary = summary_of(list);
    const size_t sign_bytes = context.codec.layout.sign_bytes;
    size_t wanted[kQueryGroup] = {};
    count_visits(visits, n, list.size(), summary.longest, wanted);
    const size_t pages = (*std::max_element(wanted, wanted + n) + kPageRows - 1) / kPageRows;
    const uint8_t* tables[kQueryGroup];
    BoundTerms terms[kQueryGroup];
    for (size_t page_no = 0; page_no < pages; page_no++) {
        const Page page = list.page(page_no);
        const size_t first = page_no * kPageRows, page_rows = list.page_rows(page_no);
        for (size_t i = 0; context.settings.cascade && page_no % kRunPages == 0 && i < n; i++) {
            Query& query = *visits[i].query;
            const AnchoredQuery anchored = state_.frames.for_first_pass(
                    query, first_pass_anchor(query, list_no, summary), i);
            tables[i] = anchored.frame().tables();
            terms[i] = anchored.page_terms(query.results->limit(), summary.longest, context.margin);
        }
        if (context.settings.cascade) {
            ahead_.wants_scalars = n > 1 || terms[0].least_sum == 0;
            const Page next = list.page(std::min(page_no + 1, pages - 1));
            name_blocks_ahead(next.signs, page_rows, kBlockRows * sign_bytes);
            context.kernel.agreement(
                    page.signs, (page_rows + kBlockRows - 1) / kBlockRows, sign_bytes, tables, n,
                    sums_, blocks_ahead_);
        }
        for (size_t i = 0; i < n; i++) {
            Query& query = *visits[i].query;
            Survivors& survivors = query.survivors;
            const size_t rows = std::min(page_rows, wanted[i] - std::min(wanted[i], first));
            const size_t count =
                    context.settings.cascade
                            ? context.kernel.bounds(
                                      sums_[i], page.norms, page.alongs, rows, terms[i],
                                      query.results->limit(), bounds_, 0, picked_[i])
                            : pick_all(rows, bounds_, picked_[i]);
            survivors.make_room(count);
            for (const uint32_t* row = picked_[i]; row < picked_[i] + count; row++) {
                survivors.bounds[survivors.size] = bounds_[*row];
                survivors.entries[survivors.size++] = Place::at(list_no, first + *row).slot();
            }
            for (size_t j = 0; survivors.size <= kFewSurvivors && j < count; j++) {
                page.prefetch_second_pass(picked_[i][j]);
            }
            if (survivors.size > 0 && (page_no + 1 == pages || (page_no + 1) % kRunPages == 0)) {
                second_.run(query, true, i);
            }
        }
    }
}

FirstPass::Estimate FirstPass::estimate(Query& query, float limit, uint32_t list_no, Slot slot) {
    const Kernel& kernel = state_.context->kernel;
    const size_t sign_bytes = state_.context->codec.layout.sign_bytes;
    const RowStore* store = state_.corpus->rows;
    const size_t position = store ? store->position_of(slot, list_no) : Place::unpack(slot).offset;
    const size_t first = position % kPageRows / kBlockRows * kBlockRows,
                 row = position % kBlockRows;
    float bounds[2][kBlockRows]; // by margin
    if (store != nullptr) {
        const PostingList& list = store->lists()[list_no];
        const uint8_t* block = list.pages()[position / kPageRows].data +
                               first / kBlockRows * posting_block_bytes(sign_bytes);
        const AnchoredQuery anchored =
                state_.frames.for_first_pass(query, store->anchor_of_list(list_no), 0);
        PostingScan scans[2];
        for (int margin = 0; margin < 2; margin++) {
            scans[margin] = anchored.posting_terms(limit, list.summary, float(margin));
            scans[margin].bounds = bounds[margin];
        }
        kernel.scan_postings(block, row + 1, sign_bytes, scans, 2, &block);
    } else {
        const CodeList& list = state_.corpus->open(list_no);
        const CodeList::Summary summary = summary_of(list);
        const Page page = list.page(position / kPageRows);
        const AnchoredQuery anchored =
                state_.frames.for_first_pass(query, first_pass_anchor(query, list_no, summary), 0);
        const uint8_t *tables = anchored.frame().tables(), *block = page.block_signs(first);
        kernel.agreement(block, 1, sign_bytes, &tables, 1, sums_, &block);
        for (int margin = 0; margin < 2; margin++) {
            BoundTerms terms = anchored.page_terms(limit, summary.longest, float(margin));
            terms.least_sum = 0;
            kernel.bounds(
                    sums_[0], page.norms + 4 * first, page.alongs + 2 * first, row + 1, terms, 0,
                    bounds[margin], 0, nullptr);
        }
    }
    return {bounds[0][row], bounds[0][row] - bounds[1][row]};
}

} // namespace faiss_tq
