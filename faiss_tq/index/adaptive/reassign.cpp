#include <faiss_tq/index/adaptive/reassign.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/ivf/spill.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

namespace {

// The list behind each number afterwards. The last list fills each gap, so few are renumbered.
std::vector<uint32_t> surviving_lists(const Draft& draft) {
    std::vector<uint32_t> order = up_to(draft.lists.size());
    for (size_t i = order.size(); i-- > 0;) {
        if (draft.lists[i].dropped) {
            order[i] = order.back();
            order.pop_back();
        }
    }
    return order;
}

void draw_centroids(const Draft& draft, Reshape& reshape) {
    const IndexIVFTQ& index = draft.partition.index;
    const auto d = size_t(index.d);
    std::vector<uint32_t> sources = reshape.moves.order;
    for (uint32_t& source : sources) {
        source = draft.lists[source].centroid.empty() ? source : kNone;
    }
    if (sources == up_to(index.nlist)) {
        return;
    }
    reshape.centroids.resize(sources.size() * d);
    for (size_t i = 0; i < sources.size(); i++) {
        if (sources[i] == kNone) {
            index.codec->rotation.invert(
                    draft.centroid(reshape.moves.order[i]), &reshape.centroids[i * d]);
        } else {
            index.quantizer->reconstruct(sources[i], &reshape.centroids[i * d]);
        }
    }
    reshape.rotated = std::make_shared<Centroids>(
            *draft.before, *index.codec, reshape.centroids.data(), sources);
}

// Each once, in an order that does not depend on the slots.
std::vector<uint32_t> vectors_to_place(const Draft& draft, const std::vector<Slot>& held) {
    std::vector<uint32_t> slots;
    std::vector<bool> taken(draft.store.ids().end());
    auto take = [&](const std::vector<Slot>& more) {
        for (const Slot slot : more) {
            if (!taken[slot]) {
                taken[slot] = true;
                slots.push_back(uint32_t(slot));
            }
        }
    };
    for (size_t list_no = 0; list_no < draft.store.lists().size(); list_no++) {
        const Draft::List& list = draft.lists[list_no];
        if (const bool rewritten = list.anchor || list.dropped; rewritten || list.reviewed) {
            take(draft.store.slots_in(list_no, !rewritten));
        }
    }
    take(draft.unsettled);
    take(held);
    return slots;
}

class Reassigner {
 public:
    Reassigner(const Draft& draft, int spill, const std::vector<Slot>& released, Reshape& reshape)
        : draft_(draft),
          store_(draft.store),
          codec_(draft.partition.codec),
          after_(reshape.rotated ? *reshape.rotated : *draft.before),
          spill_(spill),
          released_(released),
          moves_(reshape.moves),
          borders_(moves_.slots.size(), kNone) {
        moves_.placements = {codec_.layout, moves_.slots.size(), store_.width()};
        moves_.released.assign(released.begin(), released.end());
        moves_.rows.resize(released.size() * store_.layout.size);
    }

    void place(size_t first, size_t count) {
        Points points(codec_, count);
        for (size_t i = 0; i < count; i++) {
            store_.prefetch(moves_.slots[first + i]);
        }
        for (size_t i = 0; i < count; i++) {
            store_.read(moves_.slots[first + i], points[i]);
        }
        const RankingBatch nearest;
        const Depth depth = Spiller::depth(draft_.partition, moves_.order.size(), spill_);
        after_.rank(count, points[0], depth, {}, nearest.data());
        Spiller spiller(codec_, after_);
        for (size_t i = 0; i < count; i++) {
            uint32_t* lists = &moves_.placements.lists[(first + i) * store_.width()];
            spiller.choose(
                    points[i], nearest[i].reaches(0) ? nearest[i][0].list_no : 0, nearest[i],
                    spill_, lists);
            for (size_t j = 0; j < store_.width() && lists[j] != kNone; j++) {
                lists[j] = moves_.order[lists[j]];
            }
            if (nearest[i].reaches(1)) {
                borders_[first + i] = moves_.order[nearest[i][1].list_no];
            }
            write(first + i, points[i]);
        }
    }

    /// The list of a vector's second nearest centroid, or kNone.
    uint32_t border(size_t i) const {
        return borders_[i];
    }

 private:
    // Makes the postings that its lists lack, and its row if that is due.
    void write(size_t i, const float* point) const {
        const uint32_t slot = moves_.slots[i];
        const size_t width = store_.width();
        uint32_t old[kMaxSpill];
        for (size_t j = 0; j < width; j++) {
            old[j] = store_.list_of(slot, j);
        }
        const uint32_t* lists = &moves_.placements.lists[i * width];
        for (size_t j = 0; j < width && lists[j] != kNone; j++) {
            if (draft_.lists[lists[j]].anchor ||
                std::find(old, old + width, lists[j]) == old + width) {
                post(codec_, point, draft_.anchor(lists[j]), moves_.placements, i * width + j);
            }
        }
        const auto found = std::lower_bound(released_.begin(), released_.end(), slot);
        if (found != released_.end() && *found == slot) {
            uint8_t* row = &moves_.rows[size_t(found - released_.begin()) * store_.layout.size];
            store_.layout.encode(
                    point, draft_.anchor(lists[0]), scaling_of(draft_.partition.index), row);
        }
    }

    const Draft& draft_;
    const RowStore& store_;
    const Codec& codec_;
    const Centroids& after_;
    const int spill_;
    const std::vector<Slot>& released_; ///< ascending
    Regrouping& moves_;
    std::vector<uint32_t> borders_;
};

// Counts what the moves mean for later upkeeps.
void count_moves(Draft& draft, const Reassigner& reassigner, Reshape& reshape) {
    const RowStore& store = draft.store;
    const Regrouping& moves = reshape.moves;
    std::vector<float> losses(draft.lists.size());
    for (size_t i = 0; i < moves.slots.size(); i++) {
        const uint32_t* lists = &moves.placements.lists[i * store.width()];
        for (size_t j = 1; j < store.width(); j++) {
            if ((lists[j] == kNone) != (store.list_of(moves.slots[i], j) == kNone)) {
                reshape.respilled++;
                break;
            }
        }
        // A list that was fitted in this upkeep has counted on most of the vectors that come to it.
        Draft::List& home = draft.lists[lists[0]];
        const bool fitted = lists[0] >= store.lists().size() || (home.reviewed && home.shift > 0);
        home.state.changes += !fitted && lists[0] != store.list_of(moves.slots[i], 0);
        home.state.ever_filled = true;
        // A centroid that moves by a share of the way to a neighbour wins about that share of the
        // vectors along their border. There are about as many of those on the far side as on its
        // own.
        if (const uint32_t other = reassigner.border(i); other != kNone && fitted) {
            const float apart = std::sqrt(
                    active_kernel().distance(
                            draft.centroid(lists[0]), draft.centroid(other),
                            store.codec->layout.padded_d));
            losses[other] += home.shift < apart ? home.shift / apart : 1;
        }
    }
    for (size_t list_no = 0; list_no < draft.lists.size(); list_no++) {
        Draft::List& list = draft.lists[list_no];
        const bool settled = list.reviewed || list.anchor;
        list.state.misplaced =
                settled ? 0 : list.state.misplaced + uint32_t(std::lround(losses[list_no]));
    }
}

} // namespace

Reshape reassign(
        Draft draft, int spill, const std::vector<Slot>& held, std::vector<Slot> released) {
    Reshape reshape;
    Regrouping& moves = reshape.moves;
    moves.order = surviving_lists(draft);
    draw_centroids(draft, reshape);
    moves.slots = vectors_to_place(draft, held);
    std::sort(released.begin(), released.end());

    Reassigner reassigner(draft, spill, released, reshape);
    parallel_slices(moves.slots.size(), RankingBatch::kSize, [&](size_t first, size_t count) {
        reassigner.place(first, count);
    });
    count_moves(draft, reassigner, reshape);
    for (uint32_t list_no = 0; list_no < draft.lists.size(); list_no++) {
        if (std::optional<OwnedAnchor>& anchor = draft.lists[list_no].anchor) {
            moves.restarted.emplace_back(list_no, std::move(*anchor));
        }
    }
    for (const uint32_t list_no : moves.order) {
        reshape.states.push_back(draft.lists[list_no].state);
    }
    return reshape;
}

} // namespace faiss_tq
