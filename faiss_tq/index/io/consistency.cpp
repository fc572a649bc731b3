#include <faiss_tq/index/io/consistency.h>

#include <algorithm>
#include <limits>
#include <optional>

#include <faiss/IndexIDMap.h>
#include <faiss/IndexIVFIndependentQuantizer.h>
#include <faiss/IndexPreTransform.h>
#include <faiss/IndexRefine.h>
#include <faiss/IndexRowwiseMinMax.h>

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

void check_id(faiss::idx_t id, size_t limit) {
    require(size_t(id) < limit,
            "an id lies outside the IDMap or the refine index around it. Add and remove through "
            "the wrapper, not on the index inside.");
}

void check_rows(const Partition& partition) {
    const IndexIVFTQ& index = partition.index;
    require(partition.has_centroids(), "the index has rows, but not a centroid for each list");
    // As in FAISS, ntotal also counts vectors that were assigned to list -1.
    require(partition.stored() <= size_t(index.ntotal), "the lists hold more codes than ntotal");
    require(partition.rows()->width() >= size_t(partition.tally().chooses_spill ? kAutoSpill : 1) &&
                    partition.rows()->width() >= size_t(partition.spill()),
            "the rows have no room for their spill");
}

// Statistics, such as a list's spread, only steer upkeep: no value of theirs is worth a failed
// save.
void check_adaptation(const Partition& partition) {
    const IndexIVFTQ& index = partition.index;
    require(partition.has_own_lists() && index.by_residual && is_plain_flat(*index.quantizer) &&
                    index.quantizer->metric_type == index.metric_type,
            "an adaptive index needs its own inverted lists, a flat quantizer and by_residual");
    require(partition.states().empty()
                    ? partition.stored() == 0 && !partition.rows()
                    : partition.states().size() == index.nlist &&
                              (partition.rows() || !partition.kept_anchors().empty()),
            "an adaptive index does not have one state and one anchor for each list");
    const Tally& tally = partition.tally();
    require(tally.base_nlist >= 1 && tally.base_nlist <= kMostLists,
            "the nlist that was asked for is out of range");
    require(tally.shape.lists_per_root >= 0 && tally.shape.lists_per_root <= 64 &&
                    (!tally.chooses_spill ||
                     (tally.chooses_nlist && partition.spill() <= kAutoSpill)),
            "the shape that it has chosen is out of range");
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
    const Partition& partition = Partition::of(index);
    if (limit && partition.has_own_lists()) {
        partition.for_each_entry([&](Slot, faiss::idx_t id) { check_id(id, *limit); });
    }
    require(!partition.lost_postings(),
            "the inverted lists were changed directly, which dropped their further postings; set "
            "spill again");
    if (partition.rows() != nullptr) {
        check_rows(partition);
    }
    if (index.adaptive) {
        check_adaptation(partition);
    }
}

void check_flat(const IndexTQ& index, IdLimit limit) {
    check_unchanged(index, *index.codec);
    index.check();
    require(size_t(index.ntotal) == index.codes.size(), "ntotal is not the count of codes");
    for (size_t offset = 0; limit && offset < index.codes.size(); offset++) {
        check_id(index.codes.id(offset), *limit);
    }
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
