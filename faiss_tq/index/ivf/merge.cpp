// IndexIVFTQ: moving codes from one index to another.
#include <algorithm>
#include <utility>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/ivf/Checkpoint.h>
#include <faiss_tq/index/ivf/encode.h>
#include <faiss_tq/index/ivf/opening.h>

namespace faiss_tq {

using faiss::FaissException;
using faiss::idx_t;

namespace {

const IndexIVFTQ& checked_partner(
        const IndexIVFTQ& index, const faiss::Index& other, const char* operation) {
    Partition::of(index).check_frozen(operation);
    const auto* partner = dynamic_cast<const IndexIVFTQ*>(&other);
    if (partner == nullptr || partner == &index) {
        throw FaissException(std::string(operation) + " needs another IndexIVFTQ");
    }
    Partition::of(*partner).check_frozen(operation);
    index.codec->check_same(*partner->codec);
    return *partner;
}

// Holds both for writing, in address order, so that two opposite calls cannot wait for each other.
// Then throws unless a code means the same in both.
class Partners {
 public:
    Partners(const IndexIVFTQ& a, const IndexIVFTQ& b)
        : lower_(Partition::of(*std::min(&a, &b)).lock),
          upper_(Partition::of(*std::max(&a, &b)).lock) {
        Partition::of(a).check_usable();
        Partition::of(b).check_usable();
        if (a.nlist != b.nlist || a.by_residual != b.by_residual) {
            throw FaissException("the two indexes differ in nlist or by_residual");
        }
        if (a.invlists == b.invlists) {
            throw FaissException("the two indexes share their inverted lists");
        }
        std::vector<float> ours(size_t(a.d)), theirs(size_t(a.d));
        for (size_t list_no = 0; a.quantizer != b.quantizer && list_no < a.nlist; list_no++) {
            a.quantizer->reconstruct(idx_t(list_no), ours.data());
            b.quantizer->reconstruct(idx_t(list_no), theirs.data());
            if (ours != theirs) {
                throw FaissException(
                        "the coarse quantizers differ, from centroid " + std::to_string(list_no) +
                        " on");
            }
        }
    }

 private:
    IndexLock::Writing lower_, upper_;
};

void check_no_direct_maps(const IndexIVFTQ& a, const IndexIVFTQ& b) {
    if (!a.direct_map.no() || !b.direct_map.no()) {
        throw FaissException("merge_from does not keep a direct map; turn both off first");
    }
}

// FAISS checks none of this: it would divide by zero, or read past the end of a list.
void check_subset(int subset_type, idx_t a1, idx_t a2, idx_t stored) {
    constexpr int kIdModulo = 1, kElementRange = 2, kListFraction = 3;
    if ((subset_type == kIdModulo || subset_type == kListFraction) && (a2 < 0 || a2 >= a1)) {
        throw FaissException("copy_subset_to needs 0 <= a2 < a1 for this kind of subset");
    }
    if (subset_type == kElementRange && (a1 < 0 || a1 > a2 || a2 > stored)) {
        throw FaissException(
                "copy_subset_to needs 0 <= a1 <= a2 <= ntotal for a range of elements");
    }
}

// Appends all entries of `from`, and `unlisted` vectors that are in no list. If that or `finish`
// throws, they are taken back.
template <class Finish>
void append_lists(
        Partition& partition,
        const faiss::InvertedLists& from,
        idx_t add_id,
        size_t unlisted,
        const Finish& finish) {
    open_rows(partition, 0, nullptr);
    Checkpoint checkpoint(partition, from.nlist);
    try {
        auto commit = [&](Addition batch) {
            std::for_each(batch.ids.begin(), batch.ids.end(), [&](idx_t& id) { id += add_id; });
            if (const RowStore* rows = partition.rows()) {
                post_codes(partition, *rows, partition.spill(), batch.vectors);
            }
            checkpoint.commit(std::move(batch));
        };
        for_each_batch(partition.codec, from, commit);
        Addition rest;
        rest.vectors.lists.resize(unlisted, -1);
        rest.ids.resize(unlisted);
        commit(std::move(rest));
        finish();
    } catch (...) {
        checkpoint.rewind();
        throw;
    }
    partition.calibration.keep_fresh(partition);
}

} // namespace

void IndexIVFTQ::check_compatible_for_merge(const faiss::Index& other) const {
    const IndexIVFTQ& partner = checked_partner(*this, other, "merge_from");
    const Partners partners(*this, partner);
    check_no_direct_maps(*this, partner);
}

void IndexIVFTQ::merge_from(faiss::Index& other_index, idx_t add_id) {
    auto& other = const_cast<IndexIVFTQ&>(checked_partner(*this, other_index, "merge_from"));
    const Partners partners(*this, other);
    check_no_direct_maps(*this, other);
    if (positional_ids && other.ntotal > 0 && add_id != ntotal) {
        throw FaissException("with positional_ids, merge_from needs add_id to be ntotal");
    }
    const idx_t unlisted = other.ntotal - idx_t(other.invlists->compute_ntotal());
    // Not InvertedLists::merge_from: it aborts if a list throws, and empties its source as it goes.
    // Read-only lists refuse to be cleared, and the merge is then undone.
    append_lists(*partition_, *other.invlists, add_id, size_t(std::max<idx_t>(unlisted, 0)), [&] {
        other.partition_->commit(Clearing());
    });
}

void IndexIVFTQ::copy_subset_to(
        faiss::IndexIVF& other_index,
        faiss::InvertedLists::subset_type_t subset_type,
        idx_t a1,
        idx_t a2) const {
    auto& other = const_cast<IndexIVFTQ&>(checked_partner(*this, other_index, "copy_subset_to"));
    const Partners partners(*this, other);
    if (!other.direct_map.no()) {
        throw FaissException(
                "copy_subset_to does not keep the target's direct map; turn it off first");
    }
    if (other.positional_ids) {
        throw FaissException("copy_subset_to keeps ids, so its target cannot have positional_ids");
    }
    check_subset(subset_type, a1, a2, idx_t(invlists->compute_ntotal()));
    if (invlists->compute_ntotal() > 0) {
        TQInvertedLists subset(nlist, codec->layout);
        invlists->copy_subset_to(subset, subset_type, a1, a2);
        append_lists(*other.partition_, subset, 0, 0, [] {});
    }
}

} // namespace faiss_tq
