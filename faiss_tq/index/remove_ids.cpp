// FAISS's IndexRefine cannot remove, so the wrappers down to it and below it are walked here. They
// stay of FAISS's own classes, whether they were built, loaded or cloned.

#include <faiss_tq/index/remove_ids.h>

#include <algorithm>
#include <string>
#include <vector>

#include <faiss/IndexFlatCodes.h>
#include <faiss/IndexIDMap.h>
#include <faiss/IndexIVF.h>
#include <faiss/IndexPreTransform.h>
#include <faiss/IndexRefine.h>
#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/PositionSelector.h>
#include <faiss_tq/index/tree.h>

namespace faiss_tq {

namespace {

/// The caller's selector is asked once for each vector, so every part removes the same ones.
struct ChosenPositions final : PositionSelector {
    std::vector<bool> marks;

    bool is_member(faiss::idx_t position) const override {
        return size_t(position) < marks.size() && marks[size_t(position)];
    }
};

[[noreturn]] void refuse_removal(const std::string& cause) {
    throw faiss::FaissException("cannot remove under a refine index: " + cause);
}

bool leads_to_refine(const faiss::Index* node) {
    if (const auto* transform = dynamic_cast<const faiss::IndexPreTransform*>(node)) {
        return leads_to_refine(transform->index);
    }
    if (const auto* map = dynamic_cast<const faiss::IndexIDMap*>(node)) {
        return leads_to_refine(map->index);
    }
    return dynamic_cast<const faiss::IndexRefine*>(node) != nullptr;
}

/// Throws unless every part holds `count` vectors and closes the gaps that a removal leaves. An
/// IndexIVFTQ may still refuse, so it must be the `first` leaf, which goes before any other
/// changes.
void check_removable(const faiss::Index* node, faiss::idx_t count, bool first) {
    if (node == nullptr || node->ntotal != count) {
        refuse_removal(
                "it has " + std::to_string(count) + " vectors, but a part of it has " +
                std::to_string(node ? node->ntotal : 0) +
                ". Add and remove through the outermost index only.");
    }
    if (const auto* transform = dynamic_cast<const faiss::IndexPreTransform*>(node)) {
        check_removable(transform->index, count, first);
    } else if (const auto* refine = dynamic_cast<const faiss::IndexRefine*>(node)) {
        check_removable(refine->base_index, count, first);
        check_removable(refine->refine_index, count, false);
    } else if (const auto* flat = dynamic_cast<const faiss::IndexFlatCodes*>(node)) {
        if (!flat->codes.is_owned) {
            refuse_removal(
                    "FAISS cannot change vectors that it has mapped under IO_FLAG_MMAP_IFC. Read "
                    "the index with IO_FLAG_MMAP, or clone it.");
        }
    } else if (dynamic_cast<const faiss::IndexIVF*>(node)) {
        if (!is_tq(node) || !first) {
            refuse_removal(
                    "an IVF index in it would not shift its later ids down. Only a TQ one does, "
                    "as the base: IVF1000,TQ4s,RFlat.");
        }
    } else if (!is_tq(node)) {
        // A fast-scan index does remove, but then spoils the vectors that are added next.
        refuse_removal(
                "a part of it, such as a graph or a fast-scan index, cannot remove by position. "
                "TQ indexes can, and flat ones such as Flat, SQ8 and PQ16.");
    }
}

void remove_marked(faiss::Index& node, const ChosenPositions& positions) {
    if (auto* transform = dynamic_cast<faiss::IndexPreTransform*>(&node)) {
        remove_marked(*transform->index, positions);
        node.ntotal = transform->index->ntotal;
    } else if (auto* refine = dynamic_cast<faiss::IndexRefine*>(&node)) {
        remove_marked(*refine->base_index, positions);
        remove_marked(*refine->refine_index, positions);
        node.ntotal = refine->refine_index->ntotal;
    } else {
        node.remove_ids(positions);
    }
}

/// Removes from `node`, whose vectors have the ids `id_at(position)`, and returns how many went.
/// Calls `keep(id)` for each that stays, before anything changes.
template <class IdAt, class Keep>
size_t remove_by_position(
        faiss::Index& node, size_t count, const faiss::IDSelector& sel, IdAt id_at, Keep keep) {
    check_removable(&node, faiss::idx_t(count), true);
    ChosenPositions positions;
    positions.marks.resize(count);
    for (size_t i = 0; i < count; i++) {
        if (sel.is_member(id_at(i))) {
            positions.marks[i] = true;
        } else {
            keep(id_at(i));
        }
    }
    remove_marked(node, positions);
    return size_t(std::count(positions.marks.begin(), positions.marks.end(), true));
}

size_t remove_labelled(faiss::IndexIDMap& map, const faiss::IDSelector& sel) {
    std::vector<faiss::idx_t> kept;
    kept.reserve(map.id_map.size());
    const size_t removed = remove_by_position(
            *map.index, map.id_map.size(), sel, [&](size_t i) { return map.id_map[i]; },
            [&](faiss::idx_t id) { kept.push_back(id); });
    map.ntotal = faiss::idx_t(kept.size());
    map.id_map = std::move(kept);
    if (auto* reversible = dynamic_cast<faiss::IndexIDMap2*>(&map)) {
        reversible->construct_rev_map();
    }
    return removed;
}

} // namespace

size_t remove_ids(faiss::Index* index, const faiss::IDSelector& sel) {
    if (!leads_to_refine(index) || !contains_tq(index)) {
        return index->remove_ids(sel);
    }
    if (auto* transform = dynamic_cast<faiss::IndexPreTransform*>(index)) {
        const size_t removed = remove_ids(transform->index, sel);
        index->ntotal = transform->index->ntotal;
        return removed;
    }
    if (auto* map = dynamic_cast<faiss::IndexIDMap*>(index)) {
        return remove_labelled(*map, sel);
    }
    return remove_by_position(
            *index, size_t(index->ntotal), sel, [](size_t i) { return faiss::idx_t(i); },
            [](faiss::idx_t) {});
}

} // namespace faiss_tq
