#include <faiss_tq/index/ivf/spill.h>

#include <algorithm>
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
    const size_t k = GuestMaker::choices(partition);
    GuestRows rows = GuestMaker::blank(codec, n, width);
    const auto current = partition.all_centroids();
    parallel_slices(n, 64, [&](size_t first, size_t count) {
        std::vector<float> rotated(count * padded_d), x(current->router ? 0 : count * d);
        std::vector<idx_t> homes(count), nearest(count * k);
        for (size_t i = 0; i < count; i++) {
            homes[i] = read(first + i, *current, &rotated[i * padded_d]);
            if (!x.empty()) {
                codec.rotation.invert(&rotated[i * padded_d], &x[i * d]);
            }
        }
        partition.nearest_lists(count, x.data(), rotated.data(), k, nearest.data());
        GuestMaker maker(partition, *current);
        for (size_t i = 0; i < count; i++) {
            if (homes[i] >= 0) {
                maker.make(
                        &rotated[i * padded_d], size_t(homes[i]), &nearest[i * k], k, rows,
                        first + i);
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

size_t GuestMaker::choices(const Partition& partition) {
    return std::min(kChoices, partition.index.nlist);
}

GuestRows GuestMaker::blank(const Codec& codec, size_t n, size_t width) {
    return {width, std::vector<idx_t>(n * width, -1),
            std::vector<uint8_t>(n * width * codec.layout.of_signs().code_size)};
}

GuestMaker::GuestMaker(const Partition& partition, const Centroids& current)
    : partition_(partition),
      centroids_(current),
      kernel_(active_kernel()),
      residual_(partition.codec.layout.padded_d) {}

GuestMaker::Choice GuestMaker::choice_of(const float* vector, size_t list_no) const {
    const size_t padded_d = residual_.size();
    const float* centroid = centroids_[list_no];
    if (!partition_.codec.inner_product) {
        const float size = kernel_.distance(vector, centroid, padded_d);
        return {list_no, 1, size, size};
    }
    // Less the squared vector, which is the same for all.
    const float norm = centroids_.norm(list_no);
    const float along = norm > 0 ? kernel_.dot(vector, centroid, padded_d) / norm : 0;
    return {list_no, norm > 0 ? along / norm : 0, -along * along, -along * std::abs(along)};
}

void GuestMaker::make(
        const float* vector,
        size_t home,
        const idx_t* nearest,
        size_t n,
        GuestRows& rows,
        size_t row) {
    const Codec& codec = partition_.codec;
    const size_t padded_d = residual_.size(), code_size = codec.layout.of_signs().code_size;
    choices_.clear();
    for (size_t i = 0; i < n; i++) {
        if (nearest[i] >= 0 && size_t(nearest[i]) != home) {
            choices_.push_back(choice_of(vector, size_t(nearest[i])));
        }
    }
    Choice last = choice_of(vector, home);
    for (size_t slot = row * rows.width; slot < (row + 1) * rows.width && !choices_.empty();
         slot++) {
        const float size = kernel_.subtract(
                                          vector, last.weight, centroids_[last.list_no], padded_d,
                                          residual_.data())
                                   .norm2;
        const float own = kernel_.dot(residual_.data(), vector, padded_d);
        for (size_t i = 0; size > 0 && i < choices_.size(); i++) {
            Choice& other = choices_[i];
            const float overlap = own - other.weight * kernel_.dot(
                                                               residual_.data(),
                                                               centroids_[other.list_no], padded_d);
            other.loss += kOverlapWeight * overlap * (overlap / size);
        }
        const auto best = std::min_element(
                choices_.begin(), choices_.end(),
                [](Choice a, Choice b) { return a.loss < b.loss; });
        last = *best;
        choices_.erase(best);
        rows.lists[slot] = idx_t(last.list_no);
        codec.encode_signs(
                vector, partition_.anchor(centroids_, last.list_no), &rows.codes[slot * code_size]);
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
}

} // namespace faiss_tq
