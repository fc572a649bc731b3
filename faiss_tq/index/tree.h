// Walks, copies and relinks FAISS's wrapper indexes.
//
// An index is a tree. Its inner nodes are IndexPreTransform, IndexIDMap(2), IndexRefine(Flat,
// Panorama), IndexRowwiseMinMax(FP16) and IndexIVFIndependentQuantizer. Everything else is a leaf,
// with its coarse quantizer or storage. Leaves always come in the order of the factory string and
// of the file: depth first, an IndexRefine's base before its refine index.

#pragma once

#include <functional>
#include <memory>
#include <vector>

#include <faiss/Index.h>
#include <faiss/VectorTransform.h>

namespace faiss_tq {

/// Whether this very node is an IndexIVFTQ or an IndexTQ.
bool is_tq(const faiss::Index* index);

/// Whether any leaf is one of ours. False for null.
bool contains_tq(const faiss::Index* root);

std::vector<const faiss::Index*> leaves(const faiss::Index* root);

/// Visits each node, after those that it wraps.
void for_each_node(
        const faiss::Index* root, const std::function<void(faiss::Index&, bool is_leaf)>& visit);

/// Offers each leaf of an owned tree to `exchange`, which returns its replacement, or null to keep
/// it. A replaced leaf is deleted. If `exchange` throws, the tree is still whole and owned.
void exchange_leaves(
        std::unique_ptr<faiss::Index>& root,
        const std::function<std::unique_ptr<faiss::Index>(faiss::Index& leaf)>& exchange);

/// Recomputes each wrapper's `is_trained` from what it wraps.
void update_is_trained(faiss::Index* root);

/// A copy of a tree's wrappers (id maps included) over other leaves. It borrows the transforms and
/// the leaves, and does not touch the original, which may be searched meanwhile.
class BorrowedTree {
 public:
    /// `substitute` returns the leaf itself or a stand-in. Both must outlive this object.
    BorrowedTree(
            const faiss::Index* root,
            const std::function<const faiss::Index*(const faiss::Index& leaf)>& substitute);

    const faiss::Index* root() const {
        return root_;
    }

 private:
    std::vector<std::unique_ptr<faiss::Index>> wrappers_;
    const faiss::Index* root_;
};

/// How `copy_tree` copies what the wrappers hold.
struct PartCopiers {
    template <class Part>
    using Copier = std::function<std::unique_ptr<Part>(const Part&)>;

    Copier<faiss::Index> leaf;
    /// For that of an IndexIVFIndependentQuantizer, which is a tree of its own.
    Copier<faiss::Index> quantizer;
    Copier<faiss::VectorTransform> transform;
};

/// A copy of a tree that owns all its parts. Each wrapper keeps its class and its settings.
std::unique_ptr<faiss::Index> copy_tree(const faiss::Index& root, const PartCopiers& copiers);

/// The links that link_exact_sources made. Dropping this object leaves them in place.
struct ExactLinks {
    /// Makes every link report all its rows as missing. Call it before deleting an IndexRefine
    /// whose base index lives on.
    std::function<void()> cut;
};

/// Lets each IndexIVFTQ under an IndexRefine refresh from the refine index's vectors, passed
/// through the pre-transforms that lie in between. The outermost IndexRefine wins.
ExactLinks link_exact_sources(faiss::Index* root);

} // namespace faiss_tq
