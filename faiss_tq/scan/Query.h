#pragma once

#include <limits>
#include <vector>

#include <faiss_tq/codec/Frame.h>
#include <faiss_tq/kernels/scattered.h>
#include <faiss_tq/route/StopRule.h>
#include <faiss_tq/scan/AnchoredQuery.h>
#include <faiss_tq/scan/Results.h>
#include <faiss_tq/scan/SlotSet.h>

namespace faiss_tq {

/// The codes to which the first pass has left a chance, and which wait for the second.
struct Survivors {
    /// The bound of a code that is to be scored in any case.
    static constexpr float kCertain = -std::numeric_limits<float>::max();

    size_t size = 0;
    std::vector<float> bounds;
    /// A packed Place, or for a posting the address of its slot, which is then still on its way.
    std::vector<uint64_t> entries;

    /// Leaves the slack that kernels need as well.
    void make_room(size_t more) {
        if (size + more + kBlockRows > bounds.size()) {
            entries.resize(2 * size + more + kBlockRows);
            bounds.resize(entries.size());
        }
    }
};

/// What a trial asks of a scan.
struct TrialLog {
    Slot left_out;
    std::vector<Slot> scored;
};

/// One query's state in a scan. It keeps its memory from one query to the next.
struct Query {
    const float* rotated;
    float norm2;
    Results* results;
    StopRule::Progress progress;
    double patience; ///< what is left of the rule's
    Survivors survivors;
    SlotSet scored;  ///< if a vector may have several postings
    TrialLog* trial; ///< or null
    float longest;   ///< the longest vector of its lists so far, under inner product

    /// The best of those that a filter has refused, while the stop rule wants them.
    Results refused;
    bool ranks_refused;

    /// That of the first shared origin that it meets. In most indexes it needs no other.
    Frame frame;
    const float* origin;
    bool has_frame;

    bool has_given_up() const {
        return patience < 0;
    }
};

/// The frames of one thread's queries. Those beside a query's own last for a while, in a cache.
class Frames {
 public:
    /// Forgets them, for a new scan.
    void begin(const ScanContext& context) {
        context_ = &context;
        scan_++;
    }

    /// The frame lasts until the next call for the same lane, which is below kQueryGroup.
    /// A `shared` one is worth keeping for the whole query.
    Frame& at(Query& query, const float* origin, float weight, bool shared, size_t lane) {
        if (query.has_frame && query.origin == origin) {
            return query.frame;
        }
        const size_t way = scattered(reinterpret_cast<uintptr_t>(origin)) >> (64 - kWayBits);
        Entry& entry = entries_[lane][way];
        const bool own = shared && !query.has_frame;
        Frame& frame = own ? query.frame : entry.frame;
        if (own || entry.scan != scan_ || entry.query != &query || entry.origin != origin) {
            entry.scan = 0;
            frame.set(
                    context_->kernel, context_->codec.layout.padded_d, query.rotated,
                    origin ? weight : 0, origin ? origin : query.rotated);
        }
        if (own) {
            query.has_frame = true;
            query.origin = origin;
        } else {
            entry.scan = scan_;
            entry.query = &query;
            entry.origin = origin;
        }
        return frame;
    }

    AnchoredQuery for_first_pass(Query& query, const Anchor& anchor, size_t lane) {
        auto with_tables = [&](const float* origin, float weight) -> const Frame& {
            Frame& frame = at(query, origin, weight, !anchor.is_own_origin(), lane);
            frame.tabulate(context_->kernel);
            return frame;
        };
        return {*context_, query.rotated, query.norm2, anchor, with_tables};
    }

    /// An anchor's floats have to be read in any case, so the query is centred on those.
    AnchoredQuery for_second_pass(Query& query, const Anchor& given, size_t lane) {
        const Anchor anchor = given.point ? given.as_own_origin() : given;
        auto frame_at = [&](const float* origin, float weight) -> const Frame& {
            return at(query, origin, weight, !anchor.is_own_origin(), lane);
        };
        AnchoredQuery anchored(*context_, query.rotated, query.norm2, anchor, frame_at);
        if (context_->settings.estimator == ESTIMATOR_PLAIN) {
            anchored.use_plain(at(query, nullptr, 0, true, lane));
        }
        return anchored;
    }

 private:
    static constexpr int kWayBits = 3;

    struct Entry {
        uint64_t scan = 0;
        const Query* query = nullptr;
        const float* origin = nullptr;
        Frame frame;
    };

    const ScanContext* context_ = nullptr;
    uint64_t scan_ = 0;
    Entry entries_[kQueryGroup][1 << kWayBits];
};

} // namespace faiss_tq
