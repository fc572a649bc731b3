#include <faiss_tq/scan/GuestQueue.h>

#include <algorithm>
#include <limits>

namespace faiss_tq {

namespace {

constexpr size_t kCrowd = 128;
constexpr size_t kHomesAhead = 3; // on their way from memory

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
        LoneScorer& scorer,
        ScanStats& stats) {
    drop_hopeless(results.limit());
    for (const Waiting& guest : waiting_) {
        corpus.check_home(guest.home);
        if (const Migrants* migrants = corpus.peek(guest.home.list_no)->migrants()) {
            migrants->prefetch_slot(guest.home.offset);
        }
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

    // A twin of a guest that entered has its bound, and must be scored to settle the tie.
    float admitted = -std::numeric_limits<float>::infinity();
    auto has_chance = [&](size_t i) {
        return i < waiting_.size() && !(waiting_[i].bound > std::max(results.limit(), admitted));
    };
    for (size_t i = 0, fetched = 0; has_chance(i); i++) {
        for (; fetched <= i + kHomesAhead && has_chance(fetched); fetched++) {
            LoneScorer::prefetch_code(corpus, waiting_[fetched].home);
        }
        const Place home = waiting_[i].home;
        if (!done_.add(home)) {
            continue;
        }
        any_scored_ = true;
        stats.rescored++;
        if (scorer.offer(context, corpus, *corpus.peek(home.list_no), home, query, results)) {
            admitted = waiting_[i].bound;
            stats.updates++;
        }
    }
    waiting_.clear();
}

} // namespace faiss_tq
