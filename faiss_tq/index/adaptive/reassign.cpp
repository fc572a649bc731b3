#include <faiss_tq/index/adaptive/reassign.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <unordered_map>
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

// The vectors that choose their lists again, each once, in an order that does not depend on the
// slots. The first choose among all lists. To the others only a few new lists or anchors matter,
// which spares them the routing.
class Choosers {
 public:
    static constexpr size_t kMostInvitations = 4;
    using Invitations = std::array<uint32_t, kMostInvitations>; ///< padded with kNone

    std::vector<uint32_t> slots;
    size_t routed = SIZE_MAX;
    std::vector<Invitations> invitations; ///< for the slots past those

    Choosers(const Draft& draft, const std::vector<Slot>& held) {
        const RowStore& store = draft.store;
        for (size_t list_no = 0; list_no < store.lists().size(); list_no++) {
            if (draft.lists[list_no].reviewed) {
                take(draft.unsettled(list_no), kNone);
            }
        }
        take(held, kNone);
        routed = slots.size();
        invitations.clear();
        for (uint32_t list_no = 0; list_no < draft.lists.size(); list_no++) {
            if (draft.lists[list_no].anchor && list_no < store.lists().size()) {
                take(store.slots_in(list_no, false), kNone);
            }
            take(draft.lists[list_no].invited, list_no);
        }
    }

 private:
    void take(const std::vector<Slot>& more, uint32_t inviting) {
        for (const Slot slot : more) {
            const auto [entry, fresh] = places_.try_emplace(uint32_t(slot), slots.size());
            if (fresh) {
                slots.push_back(uint32_t(slot));
                invitations.emplace_back().fill(kNone);
            }
            if (inviting != kNone && entry->second >= routed) {
                Invitations& own = invitations[entry->second - routed];
                *std::find(own.begin(), own.end() - 1, kNone) = inviting;
            }
        }
    }

    std::unordered_map<uint32_t, size_t> places_;
};

class Reassigner {
 public:
    Reassigner(
            const Draft& draft,
            int spill,
            const Choosers& choosers,
            const std::vector<Slot>& released,
            Reshape& reshape)
        : draft_(draft),
          store_(draft.store),
          codec_(draft.partition.codec),
          after_(reshape.rotated ? *reshape.rotated : *draft.before),
          spill_(spill),
          choosers_(choosers),
          released_(released),
          moves_(reshape.moves),
          borders_(moves_.slots.size(), kNone),
          new_numbers_(draft.lists.size(), kNone) {
        moves_.placements = {codec_.layout, moves_.slots.size(), store_.width()};
        moves_.released.assign(released.begin(), released.end());
        moves_.rows.resize(released.size() * store_.layout.size);
        for (uint32_t i = 0; i < moves_.order.size(); i++) {
            new_numbers_[moves_.order[i]] = i;
        }
    }

    void place(size_t first, size_t count) {
        const uint32_t* slots = &moves_.slots[first];
        const Points points = read(store_, {slots, slots + count});
        const RankingBatch nearest;
        const size_t routed = std::min(count, choosers_.routed - std::min(choosers_.routed, first));
        const Depth depth = Spiller::depth(draft_.partition, moves_.order.size(), spill_);
        after_.rank(routed, points[0], depth, {}, nearest.data());
        Spiller spiller(codec_, after_);
        for (size_t i = 0; i < count; i++) {
            if (i >= routed) {
                rank_own_lists(first + i, points[i], nearest[i]);
            }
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
    // Those that it has, and those that invite it.
    void rank_own_lists(size_t i, const float* point, Ranking& ranking) const {
        uint32_t lists[kMaxSpill + Choosers::kMostInvitations];
        size_t n = 0;
        auto take = [&](uint32_t list_no) {
            if (list_no != kNone) {
                lists[n++] = new_numbers_[list_no];
            }
        };
        for (size_t j = 0; j < store_.width(); j++) {
            take(store_.list_of(moves_.slots[i], j));
        }
        const Choosers::Invitations& invitations = choosers_.invitations[i - choosers_.routed];
        std::for_each(invitations.begin(), invitations.end(), take);
        ranking.among(after_.view(), point, lists, n);
    }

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
    const Choosers& choosers_;
    const std::vector<Slot>& released_; ///< ascending
    Regrouping& moves_;
    std::vector<uint32_t> borders_, new_numbers_;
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
    Choosers choosers(draft, held);
    moves.slots = std::move(choosers.slots);
    std::sort(released.begin(), released.end());

    Reassigner reassigner(draft, spill, choosers, released, reshape);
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
