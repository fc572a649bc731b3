#include <faiss_tq/index/ivf/spill.h>

#include <algorithm>
#include <cmath>
#include <string>

#include <faiss/impl/AuxIndexStructures.h>
#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/freed_memory.h>
#include <faiss_tq/index/parallel.h>
#include <faiss_tq/kernels/dispatch.h>

namespace faiss_tq {

using faiss::idx_t;

namespace {

constexpr size_t kChoices = 24;
// A query misses a vector's list where it points along the residual there. So, as in SOAR (Sun and
// others, 2023), a further list should be near, and leave a residual across the earlier ones. This
// is the weight of the second against the first.
constexpr float kOverlapWeight = 1.5f;

// Guests for n stored vectors. read(i, centroids, rotated) writes one, and returns its list or -1.
template <class Read>
GuestRows guests_from_codes(const Partition& partition, size_t n, size_t width, const Read& read) {
    const Codec& codec = partition.codec;
    const size_t d = codec.layout.d, padded_d = codec.layout.padded_d;
    GuestRows rows = GuestMaker::blank(codec, n, width);
    const auto current = partition.all_centroids();
    parallel_slices(n, 64, [&](size_t first, size_t count) {
        std::vector<float> rotated(count * padded_d), x(current->flat ? 0 : count * d);
        std::vector<idx_t> homes(count);
        std::vector<Ranking> nearest(count);
        for (size_t i = 0; i < count; i++) {
            homes[i] = read(first + i, *current, &rotated[i * padded_d]);
            if (!x.empty()) {
                codec.rotation.invert(&rotated[i * padded_d], &x[i * d]);
            }
        }
        partition.rank_lists(
                count, x.data(), rotated.data(), GuestMaker::depth(partition), nearest.data());
        GuestMaker maker(partition, *current);
        for (size_t i = 0; i < count; i++) {
            if (homes[i] >= 0) {
                maker.make(&rotated[i * padded_d], size_t(homes[i]), nearest[i], rows, first + i);
            }
        }
    });
    return rows;
}

// Calls take(homes, guests) for one batch after another.
template <class Take>
void guests_of_places(
        const Partition& partition,
        const std::vector<Place>& places,
        size_t width,
        const Take& take) {
    const size_t step = batch_rows(partition.codec);
    for (size_t first = 0; first < places.size(); first += step) {
        const Place* batch = &places[first];
        const size_t count = std::min(step, places.size() - first);
        auto read = [&](size_t i, const Centroids& current, float* rotated) {
            partition.read(current, batch[i], rotated);
            return idx_t(batch[i].list_no);
        };
        take(std::vector<Place>(batch, batch + count),
             guests_from_codes(partition, count, width, read));
    }
}

std::vector<Place> all_places(const TQInvertedLists& lists) {
    std::vector<Place> places;
    for (size_t list_no = 0; list_no < lists.nlist; list_no++) {
        for (size_t offset = 0; offset < lists.lists[list_no].size(); offset++) {
            places.push_back(Place::at(list_no, offset));
        }
    }
    return places;
}

} // namespace

Depth GuestMaker::depth(const Partition& partition) {
    const size_t choices = std::min(kChoices, partition.index.nlist);
    return {choices, choices};
}

GuestRows GuestMaker::blank(const Codec& codec, size_t n, size_t width) {
    return {width, std::vector<idx_t>(n * width, -1),
            std::vector<uint8_t>(n * width * codec.layout.of_signs().code_size)};
}

GuestMaker::GuestMaker(const Partition& partition, const Centroids& current)
    : partition_(partition),
      centroids_(current),
      centres_{
              &active_kernel(), partition.codec.layout.padded_d, partition.codec.inner_product,
              partition.index.nlist, current[0]} {}

// Under inner product, the loss leaves out the squared vector, which is the same for all.
GuestMaker::Choice GuestMaker::choice_of(size_t list_no, float cost) const {
    if (!centres_.inner_product) {
        return {list_no, 1, cost};
    }
    const float norm = centroids_.norm(list_no), along = norm > 0 ? -cost / norm : 0;
    return {list_no, norm > 0 ? along / norm : 0, -along * std::abs(along)};
}

void GuestMaker::note_direction(
        const float* vector, const Choice& chosen, Direction& direction) const {
    const Kernel& kernel = *centres_.kernel;
    AlignedVector<float>& unit = direction.unit;
    unit.resize(centres_.padded_d);
    const float size =
            kernel.subtract(
                          vector, chosen.weight, centres_[chosen.list_no], unit.size(), unit.data())
                    .norm2;
    const float scale = size > 0 ? 1 / std::sqrt(size) : 0;
    std::for_each(unit.begin(), unit.end(), [&](float& value) { value *= scale; });
    direction.of_vector = kernel.dot(unit.data(), vector, unit.size());
}

// Losses only grow, so a choice that is behind already needs no more work.
GuestMaker::Choice GuestMaker::take_best(size_t directions) {
    auto best = choices_.end();
    for (auto choice = choices_.begin(); choice != choices_.end(); ++choice) {
        auto leads = [&] { return best == choices_.end() || choice->loss < best->loss; };
        while (choice->compared < directions && leads()) {
            const Direction& direction = directions_[choice->compared++];
            const float of_centroid = centres_.kernel->dot(
                    direction.unit.data(), centres_[choice->list_no], centres_.padded_d);
            const float overlap = direction.of_vector - choice->weight * of_centroid;
            choice->loss += kOverlapWeight * overlap * overlap;
        }
        best = leads() ? choice : best;
    }
    const Choice taken = *best;
    choices_.erase(best);
    return taken;
}

void GuestMaker::make(
        const float* vector, size_t home, Ranking& nearest, GuestRows& rows, size_t row) {
    const Codec& codec = partition_.codec;
    const bool exact = nearest.is_exact(codec.inner_product);
    choices_.clear();
    for (size_t rank = 0; nearest.reaches(rank); rank++) {
        if (const auto [list_no, cost] = nearest[rank];
            list_no != Probe::kNone && list_no != home) {
            choices_.push_back(choice_of(list_no, exact ? cost : centres_.cost(vector, list_no)));
        }
    }
    Choice last = choice_of(home, centres_.cost(vector, home));
    for (size_t i = 0; i < rows.width && !choices_.empty(); i++) {
        note_direction(vector, last, directions_[i]);
        last = take_best(i + 1);
        const size_t slot = row * rows.width + i;
        rows.lists[slot] = idx_t(last.list_no);
        codec.encode_signs(
                vector, partition_.anchor(centroids_, last.list_no),
                &rows.codes[slot * codec.layout.of_signs().code_size]);
    }
}

void add_guests(const Partition& partition, Rows& rows) {
    if (partition.spill() == 1) {
        return;
    }
    auto read = [&](size_t i, const Centroids& current, float* rotated) {
        if (rows.lists[i] >= 0) {
            partition.codec.decode(
                    &rows.codes[i * partition.index.code_size],
                    partition.anchor(current, size_t(rows.lists[i])), rotated);
        }
        return rows.lists[i];
    };
    rows.guests = guests_from_codes(partition, rows.size(), size_t(partition.spill()) - 1, read);
}

void restore_guests(Partition& partition) {
    const TQInvertedLists& own = *partition.own_lists();
    const size_t width = own.guests.width();
    guests_of_places(
            partition, own.guests.short_of(std::min(width, own.nlist - 1), own.lists), width,
            [&](std::vector<Place> homes, GuestRows guests) {
                partition.commit(Rehousing{std::move(homes), std::move(guests)});
            });
}

int IndexIVFTQ::spill() const {
    const IndexLock::Reading reading(partition_->lock);
    return partition_->spill();
}

void IndexIVFTQ::set_spill(int64_t lists) {
    if (lists < 1 || lists > kMaxSpill) {
        throw faiss::FaissException(
                "spill is " + std::to_string(lists) + "; it must be from 1 to " +
                std::to_string(kMaxSpill));
    }
    const IndexLock::Writing writing(partition_->lock);
    const TQInvertedLists* own = partition_->own_lists();
    if (lists == partition_->spill() && !(own && own->guests_are_stale)) {
        return;
    }
    if (own == nullptr || (lists > 1 && !by_residual)) {
        throw faiss::FaissException("spill needs the index's own inverted lists, and by_residual");
    }
    Replacement replacement;
    Guests& guests = replacement.guests.emplace(codec->layout, own->nlist, int(lists));
    if (lists > 1 && own->compute_ntotal() > 0) {
        partition_->check_whole();
        guests_of_places(
                *partition_, all_places(*own), guests.width(),
                [&](const std::vector<Place>& homes, const GuestRows& rows) {
                    faiss::InterruptCallback::check();
                    guests.reserve(rows, own->lists, {});
                    for (size_t i = 0; i < homes.size(); i++) {
                        guests.admit(homes[i], rows, i);
                    }
                });
    }
    const size_t bytes = partition_->rough_bytes();
    partition_->commit(std::move(replacement));
    return_freed_memory(bytes);
    partition_->calibration.keep_fresh(*partition_);
}

} // namespace faiss_tq
