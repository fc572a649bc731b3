// IndexIVFTQ: moving codes from one index to another.
#include <algorithm>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/IndexIVFTQ.h>
#include <faiss_tq/index/ivf/entries.h>

namespace faiss_tq {

using faiss::FaissException;
using faiss::idx_t;

namespace {

const IndexIVFTQ& checked_partner(
        const IndexIVFTQ& index, const faiss::Index& other, const char* operation) {
    index.check_frozen(operation);
    const auto* partner = dynamic_cast<const IndexIVFTQ*>(&other);
    if (partner == nullptr || partner == &index) {
        throw FaissException(std::string(operation) + " needs another IndexIVFTQ");
    }
    partner->check_frozen(operation);
    index.codec->check_same(*partner->codec);
    return *partner;
}

// Holds both for writing, in address order, so that two opposite calls cannot wait for each other.
// Then throws unless a code means the same in both.
class Partners {
 public:
    Partners(const IndexIVFTQ& a, const IndexIVFTQ& b)
        : lower_(std::min(&a, &b)->lock), upper_(std::max(&a, &b)->lock) {
        a.check_usable();
        b.check_usable();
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

// Counts what `append` gives to the index's lists, since FAISS miscounts a short range of elements.
// If it throws, the entries are taken back.
template <class Append>
void append_or_undo(IndexIVFTQ& index, const Append& append) {
    AppendLog log(index, index.nlist);
    try {
        const IndexLock::Committing committing(index.lock);
        const size_t before = index.invlists->compute_ntotal();
        append();
        index.ntotal += idx_t(index.invlists->compute_ntotal() - before);
    } catch (...) {
        log.undo();
        throw;
    }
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
    const idx_t unlisted = other.ntotal - idx_t(other.invlists->compute_ntotal());
    // Not InvertedLists::merge_from: it aborts if a list throws, and empties its source as it goes.
    append_or_undo(*this, [&] {
        for (size_t list_no = 0; list_no < nlist; list_no++) {
            std::vector<idx_t> ids(other.invlists->list_size(list_no));
            faiss::InvertedLists::ScopedIds theirs(other.invlists, list_no);
            for (size_t offset = 0; offset < ids.size(); offset++) {
                ids[offset] = theirs[offset] + add_id;
            }
            invlists->add_entries(
                    list_no, ids.size(), ids.data(),
                    faiss::InvertedLists::ScopedCodes(other.invlists, list_no).get());
        }
        // Read-only lists refuse here, and the merge is undone.
        const IndexLock::Committing committing(other.lock);
        other.invlists->reset();
        other.ntotal = 0;
        ntotal += unlisted;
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
    check_subset(subset_type, a1, a2, idx_t(invlists->compute_ntotal()));
    if (invlists->compute_ntotal() > 0) {
        append_or_undo(
                other, [&] { invlists->copy_subset_to(*other.invlists, subset_type, a1, a2); });
    }
}

} // namespace faiss_tq
