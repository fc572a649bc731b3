#include <faiss_tq/index/io/consistency.h>

#include <algorithm>
#include <limits>
#include <optional>

#include <faiss/IndexIDMap.h>
#include <faiss/IndexIVFIndependentQuantizer.h>
#include <faiss/IndexPreTransform.h>
#include <faiss/IndexRefine.h>
#include <faiss/IndexRowwiseMinMax.h>

#include <faiss_tq/codec/Float4.h>
#include <faiss_tq/index/IndexTQ.h>
#include <faiss_tq/index/arguments.h>
#include <faiss_tq/index/io/format.h>
#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/index/settings_table.h>

namespace faiss_tq::io {

namespace {

/// The length of the table in which a wrapper looks up a node's labels, if one does.
using IdLimit = std::optional<size_t>;

constexpr size_t kMostLists = std::numeric_limits<int32_t>::max();
constexpr faiss::idx_t kMostVectors = faiss::idx_t(1) << 56;

void check_ids(const CodeList& list, IdLimit limit) {
    for (size_t offset = 0; limit && offset < list.size(); offset++) {
        require(size_t(list.id(offset)) < *limit,
                "an id lies outside the IDMap or the refine index around it. Add and remove "
                "through "
                "the wrapper, not on the index inside.");
    }
}

// Rounding may take a rotated vector a little past the longest that `add` accepts.
bool is_rotated_vector(const Codec& codec, const float* x) {
    return dot(x, x, codec.layout.padded_d) <= 4 * Codec::kMaxNorm * Codec::kMaxNorm;
}

// Statistics, such as a cell's spread, only steer upkeep: no value of theirs is worth a failed
// save.
void check_adaptation(const IndexIVFTQ& index) {
    const Partition& partition = Partition::of(index);
    const TQInvertedLists* lists = partition.own_lists();
    require(lists != nullptr && index.by_residual && is_plain_flat(*index.quantizer) &&
                    index.quantizer->metric_type == index.metric_type,
            "an adaptive index needs its own inverted lists, a flat quantizer and by_residual");
    // As in FAISS, ntotal also counts vectors that were assigned to list -1.
    const size_t codes = lists->compute_ntotal();
    require(codes <= size_t(index.ntotal), "the lists hold more codes than ntotal");
    require(lists->cells.empty() ? codes == 0 && partition.held().empty()
                                 : lists->cells.size() == index.nlist && partition.has_centroids(),
            "an adaptive index does not have one cell and one centroid for each list");
    require(partition.tally().base_nlist >= 1 && partition.tally().base_nlist <= kMostLists,
            "the nlist that was asked for is out of range");
    for (const auto& copy : partition.held()) {
        require(is_rotated_vector(*index.codec, copy.second.data()), "a held vector is not finite");
    }
}

void check_ivf(const IndexIVFTQ& index, IdLimit limit) {
    check_unchanged(index, *index.codec);
    index.check();
    checked_target(index.recall_target);
    require(index.ntotal >= 0 && index.ntotal <= kMostVectors, "ntotal is out of range");
    require(index.nlist >= 1 && index.nlist <= kMostLists, "nlist is out of range");
    require(index.quantizer != nullptr && index.quantizer->d == index.d,
            "the coarse quantizer is missing, or has another dimension");
    const faiss::InvertedLists* lists = index.invlists;
    require(lists == nullptr || (lists->nlist == index.nlist &&
                                 lists->code_size == index.codec->layout.code_size),
            "the inverted lists do not match nlist and code_size");
    if (const TQInvertedLists* own = Partition::of(index).own_lists()) {
        for (const CodeList& list : own->lists) {
            check_ids(list, limit);
        }
        require(!own->guests_are_stale,
                "the inverted lists were changed directly, which left their guests out of date; "
                "set spill again");
    }
    if (index.adaptive) {
        check_adaptation(index);
    }
}

void check_flat(const IndexTQ& index, IdLimit limit) {
    check_unchanged(index, *index.codec);
    index.check();
    require(size_t(index.ntotal) == index.codes.size(), "ntotal is not the count of codes");
    check_ids(index.codes, limit);
}

void check_node(const faiss::Index* node, int d, IdLimit limit) {
    require(node != nullptr, "a wrapper wraps nothing");
    require(node->d == d, "a wrapper and what it wraps differ in dimension");
    const auto within = [&](size_t size) { return std::min(limit.value_or(size), size); };
    if (const auto* ivf = dynamic_cast<const IndexIVFTQ*>(node)) {
        check_ivf(*ivf, limit);
    } else if (const auto* flat = dynamic_cast<const IndexTQ*>(node)) {
        check_flat(*flat, limit);
    } else if (const auto* pre = dynamic_cast<const faiss::IndexPreTransform*>(node)) {
        for (const faiss::VectorTransform* transform : pre->chain) {
            require(transform->d_in == d, "a transform takes another dimension than it is given");
            d = transform->d_out;
        }
        check_node(pre->index, d, limit);
    } else if (const auto* map = dynamic_cast<const faiss::IndexIDMap*>(node)) {
        check_node(map->index, d, map->id_map.size());
    } else if (const auto* refine = dynamic_cast<const faiss::IndexRefine*>(node)) {
        check_node(refine->refine_index, d, {});
        check_node(refine->base_index, d, within(size_t(refine->refine_index->ntotal)));
    } else if (const auto* scaled = dynamic_cast<const faiss::IndexRowwiseMinMaxBase*>(node)) {
        check_node(scaled->index, d, limit);
    } else if (const auto* two = dynamic_cast<const faiss::IndexIVFIndependentQuantizer*>(node)) {
        check_node(two->quantizer, d, {});
        require(two->vt == nullptr || two->vt->d_in == d,
                "a transform takes another dimension than it is given");
        check_node(two->index_ivf, two->vt ? two->vt->d_out : d, limit);
    }
}

} // namespace

void check_tree(const faiss::Index& root) {
    check_node(&root, root.d, {});
}

} // namespace faiss_tq::io
