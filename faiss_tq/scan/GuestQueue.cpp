#include <faiss_tq/scan/GuestQueue.h>

#include <algorithm>
#include <limits>

namespace faiss_tq {

namespace {

constexpr size_t kCrowd = 128;
constexpr size_t kHomesAhead = 3; // on their way from memory

void prefetch_home(const Corpus& corpus, Place home) {
    const Page page = corpus.peek(home.list_no)->page(home.offset / kPageRows);
    const size_t row = home.offset % kPageRows;
    page.prefetch_first_pass(row);
    page.prefetch_second_pass(row);
    prefetch(corpus.anchor(home.list_no).point, page.layout.padded_d * sizeof(float));
}

} // namespace

void GuestQueue::drop_hopeless(float limit) {
    size_t kept = 0;
    for (const Waiting& guest : waiting_) {
        waiting_[kept] = guest;
        kept += !(guest.bound > limit);
    }
    waiting_.resize(kept);
    auto has_been_seen = [&](const Waiting& guest) { return done_.has(whole(guest.home.list_no)); };
    waiting_.erase(std::remove_if(waiting_.begin(), waiting_.end(), has_been_seen), waiting_.end());
}

bool GuestQueue::is_crowded(float limit) {
    if (waiting_.size() < 2 * kCrowd) {
        return false;
    }
    drop_hopeless(limit);
    return waiting_.size() >= kCrowd;
}

void GuestQueue::score(
        const ScanContext& context,
        const Corpus& corpus,
        const float* query,
        Results& results,
        Scratch& scratch,
        ScanStats& stats) {
    drop_hopeless(results.limit());
    for (const Waiting& guest : waiting_) {
        corpus.check_home(guest.home);
    }
    if (corpus.filtered) {
        auto is_refused = [&](const Waiting& guest) {
            return !corpus.admits(corpus.peek(guest.home.list_no)->id(guest.home.offset));
        };
        waiting_.erase(
                std::remove_if(waiting_.begin(), waiting_.end(), is_refused), waiting_.end());
    }
    std::sort(waiting_.begin(), waiting_.end(), [](const Waiting& a, const Waiting& b) {
        return a.bound < b.bound || (a.bound == b.bound && a.home.packed() < b.home.packed());
    });

    const Codec& codec = context.codec;
    uint32_t centred_on[Scratch::kLists];
    std::fill_n(centred_on, Scratch::kLists, UINT32_MAX);
    // A twin of a guest that entered has its bound, and must be scored to settle the tie.
    float admitted = -std::numeric_limits<float>::infinity();
    auto has_chance = [&](size_t i) {
        return i < waiting_.size() && !(waiting_[i].bound > std::max(results.limit(), admitted));
    };
    for (size_t i = 0, fetched = 0; has_chance(i); i++) {
        for (; fetched <= i + kHomesAhead && has_chance(fetched); fetched++) {
            prefetch_home(corpus, waiting_[fetched].home);
        }
        const Place home = waiting_[i].home;
        if (!done_.add(home)) {
            continue;
        }
        any_scored_ = true;
        const size_t slot = home.list_no % Scratch::kLists;
        ListQuery& centred = scratch.centred[slot];
        if (centred_on[slot] != home.list_no) {
            centred_on[slot] = home.list_no;
            centred.prepare_second_pass(context, query, corpus.anchor(home.list_no));
        }
        const CodeList& list = *corpus.peek(home.list_no);
        const Page page = list.page(home.offset / kPageRows);
        const RowBits bits = page.bits(home.offset % kPageRows);
        int64_t dot;
        context.kernel.level_dots(
                &bits, 1, centred.integers(), codec.layout.padded_d, codec.integer_levels(),
                codec.layout.magnitude_bits, &dot);
        stats.rescored++;
        if (offer_code(context, corpus, centred, list, page, home, dot, results)) {
            admitted = waiting_[i].bound;
            stats.updates++;
        }
    }
    waiting_.clear();
}

} // namespace faiss_tq
