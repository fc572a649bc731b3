#include <faiss_tq/index/tree.h>

#include <algorithm>
#include <mutex>
#include <utility>

#include <faiss/IndexIDMap.h>
#include <faiss/IndexIVFIndependentQuantizer.h>
#include <faiss/IndexPreTransform.h>
#include <faiss/IndexRefine.h>
#include <faiss/IndexRowwiseMinMax.h>
#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/ForkSafeMutex.h>
#include <faiss_tq/index/IndexIVFTQ.h>

namespace faiss_tq {

namespace {

/// Where a wrapper keeps an index that it wraps.
class ChildSlot {
 public:
    ChildSlot(faiss::Index*& child, bool& owned) : any_(&child), owned_(&owned) {}
    ChildSlot(faiss::IndexIVF*& child, bool& owned) : ivf_(&child), owned_(&owned) {}

    faiss::Index* get() const {
        return any_ ? *any_ : *ivf_;
    }

    void set(faiss::Index* child) const {
        if (any_) {
            *any_ = child;
        } else if (auto* ivf = dynamic_cast<faiss::IndexIVF*>(child)) {
            *ivf_ = ivf;
        } else {
            throw faiss::FaissException("IndexIVFIndependentQuantizer can wrap only an IVF index");
        }
    }

    void set_owned(bool owned) const {
        *owned_ = owned;
    }

 private:
    faiss::Index** any_ = nullptr;
    faiss::IndexIVF** ivf_ = nullptr;
    bool* owned_;
};

/// The slots of a wrapper, or none for a leaf.
std::vector<ChildSlot> child_slots(const faiss::Index* index) {
    auto* node = const_cast<faiss::Index*>(index);
    if (auto* transform = dynamic_cast<faiss::IndexPreTransform*>(node)) {
        return {{transform->index, transform->own_fields}};
    }
    if (auto* id_map = dynamic_cast<faiss::IndexIDMap*>(node)) {
        return {{id_map->index, id_map->own_fields}};
    }
    if (auto* refine = dynamic_cast<faiss::IndexRefine*>(node)) {
        return {{refine->base_index, refine->own_fields},
                {refine->refine_index, refine->own_refine_index}};
    }
    if (auto* min_max = dynamic_cast<faiss::IndexRowwiseMinMaxBase*>(node)) {
        return {{min_max->index, min_max->own_fields}};
    }
    if (auto* independent = dynamic_cast<faiss::IndexIVFIndependentQuantizer*>(node)) {
        return {{independent->index_ivf, independent->own_fields}};
    }
    return {};
}

/// Copies a wrapper as the first of the types that it has. Subclasses come before their bases.
template <class Wrapper, class... Others>
std::unique_ptr<faiss::Index> copy_as(const faiss::Index* index) {
    if (auto* wrapper = dynamic_cast<const Wrapper*>(index)) {
        return std::make_unique<Wrapper>(*wrapper);
    }
    if constexpr (sizeof...(Others) > 0) {
        return copy_as<Others...>(index);
    }
    throw faiss::FaissException("cannot copy this kind of wrapper index");
}

/// A copy of a wrapper that points to the same indexes and transforms, and owns none of them.
std::unique_ptr<faiss::Index> borrowing_copy(const faiss::Index* wrapper) {
    auto copy =
            copy_as<faiss::IndexPreTransform, faiss::IndexIDMap2, faiss::IndexIDMap,
                    faiss::IndexRefineFlat, faiss::IndexRefinePanorama, faiss::IndexRefine,
                    faiss::IndexRowwiseMinMax, faiss::IndexRowwiseMinMaxFP16,
                    faiss::IndexIVFIndependentQuantizer>(wrapper);
    // Leaking the copy beats deleting the original's children, should listing the slots throw.
    faiss::Index* const unguarded = copy.release();
    for (const ChildSlot& slot : child_slots(unguarded)) {
        slot.set_owned(false);
    }
    return std::unique_ptr<faiss::Index>(unguarded);
}

/// Gives a borrowing copy its own copies of what it holds beside the indexes that it wraps. It
/// holds them unowned until the caller says otherwise, so nothing may throw after this.
void copy_accessories(faiss::Index& wrapper, const PartCopiers& copiers) {
    if (auto* transform = dynamic_cast<faiss::IndexPreTransform*>(&wrapper)) {
        std::vector<std::unique_ptr<faiss::VectorTransform>> chain;
        for (const faiss::VectorTransform* step : transform->chain) {
            chain.push_back(copiers.transform(*step));
        }
        for (size_t i = 0; i < chain.size(); i++) {
            transform->chain[i] = chain[i].release();
        }
    } else if (auto* ivf = dynamic_cast<faiss::IndexIVFIndependentQuantizer*>(&wrapper)) {
        auto vt = ivf->vt ? copiers.transform(*ivf->vt) : nullptr;
        ivf->quantizer = copiers.quantizer(*ivf->quantizer).release();
        ivf->vt = vt.release();
    } else if (auto* map = dynamic_cast<faiss::IndexIDMap*>(&wrapper)) {
        // FAISS's copy of ids in a mapped file is another view of it.
        const faiss::idx_t* ids = map->id_map.data();
        map->id_map = std::vector<faiss::idx_t>(ids, ids + map->id_map.size());
    }
}

using Exchange = std::function<std::unique_ptr<faiss::Index>(faiss::Index&)>;

/// Exchanges the leaves below `node`. If it is a leaf itself, returns its replacement.
std::unique_ptr<faiss::Index> exchange_below(faiss::Index* node, const Exchange& exchange) {
    const std::vector<ChildSlot> slots = child_slots(node);
    for (const ChildSlot& slot : slots) {
        // FAISS's factory leaves the children of RefinePanorama without an owner.
        slot.set_owned(true);
    }
    for (const ChildSlot& slot : slots) {
        faiss::Index* const child = slot.get();
        if (auto replacement = exchange_below(child, exchange)) {
            slot.set(replacement.get());
            replacement.release();
            delete child;
        }
    }
    return node && slots.empty() ? exchange(*node) : nullptr;
}

/// The way down from an IndexRefine to an index that numbers its vectors as the refine index does.
struct RefinePath {
    const faiss::IndexRefine* refine = nullptr;
    std::vector<const faiss::IndexPreTransform*> transforms;
};

class RefineSource : public VectorSource {
 public:
    explicit RefineSource(RefinePath path) : path_(std::move(path)) {}

    bool has(faiss::idx_t id) const override {
        const std::lock_guard guard(mutex_);
        return exact() && id >= 0 && id < exact()->ntotal;
    }

    void fetch(faiss::idx_t n, const faiss::idx_t* ids, float* x) const override {
        const std::lock_guard guard(mutex_);
        if (!exact()) {
            throw faiss::FaissException("the refine index was deleted during the refresh");
        }
        size_t d = exact()->d;
        std::unique_ptr<float[]> raw(new float[n * d]);
        exact()->reconstruct_batch(n, ids, raw.get());
        std::unique_ptr<const float[]> rows = std::move(raw);
        for (const faiss::IndexPreTransform* transform : path_.transforms) {
            if (const float* applied = transform->apply_chain(n, rows.get());
                applied != rows.get()) {
                rows.reset(applied);
            }
            d = transform->index->d;
        }
        std::copy_n(rows.get(), n * d, x);
    }

    bool reranks() const override {
        const std::lock_guard guard(mutex_);
        return path_.refine != nullptr && path_.refine->k_factor > 1;
    }

    void cut() {
        const std::lock_guard guard(mutex_);
        path_ = {};
    }

 private:
    const faiss::Index* exact() const {
        const faiss::Index* index = path_.refine ? path_.refine->refine_index : nullptr;
        return index && index->d == path_.refine->d ? index : nullptr;
    }

    RefinePath path_;
    mutable ForkSafeMutex mutex_;
};

void link_below(
        faiss::Index* node, RefinePath path, std::vector<std::shared_ptr<RefineSource>>& made) {
    if (auto* ours = dynamic_cast<IndexIVFTQ*>(node); ours && path.refine) {
        ours->set_exact_source(made.emplace_back(std::make_shared<RefineSource>(path)));
    } else if (auto* refine = dynamic_cast<faiss::IndexRefine*>(node)) {
        link_below(refine->base_index, path.refine ? path : RefinePath{refine, {}}, made);
        link_below(refine->refine_index, {}, made);
    } else if (auto* transform = dynamic_cast<faiss::IndexPreTransform*>(node)) {
        path.transforms.push_back(transform);
        link_below(transform->index, path, made);
    } else {
        // The other wrappers change the ids or the vectors on their way down.
        for (const ChildSlot& slot : child_slots(node)) {
            link_below(slot.get(), {}, made);
        }
    }
}

} // namespace

bool is_tq(const faiss::Index* index) {
    return dynamic_cast<const TQSettings*>(index) != nullptr;
}

bool contains_tq(const faiss::Index* root) {
    const std::vector<const faiss::Index*> all = leaves(root);
    return std::any_of(all.begin(), all.end(), is_tq);
}

std::vector<const faiss::Index*> leaves(const faiss::Index* root) {
    const std::vector<ChildSlot> slots = child_slots(root);
    if (root && slots.empty()) {
        return {root};
    }
    std::vector<const faiss::Index*> found;
    for (const ChildSlot& slot : slots) {
        const std::vector<const faiss::Index*> below = leaves(slot.get());
        found.insert(found.end(), below.begin(), below.end());
    }
    return found;
}

void for_each_node(
        const faiss::Index* root, const std::function<void(faiss::Index&, bool is_leaf)>& visit) {
    if (root == nullptr) {
        return;
    }
    const std::vector<ChildSlot> slots = child_slots(root);
    for (const ChildSlot& slot : slots) {
        for_each_node(slot.get(), visit);
    }
    visit(const_cast<faiss::Index&>(*root), slots.empty());
}

void exchange_leaves(std::unique_ptr<faiss::Index>& root, const Exchange& exchange) {
    if (auto replacement = exchange_below(root.get(), exchange)) {
        root = std::move(replacement);
    }
}

void update_is_trained(faiss::Index* root) {
    const std::vector<ChildSlot> slots = child_slots(root);
    if (slots.empty()) {
        return;
    }
    bool trained = true;
    for (const ChildSlot& slot : slots) {
        update_is_trained(slot.get());
        trained = trained && slot.get() && slot.get()->is_trained;
    }
    if (auto* transform = dynamic_cast<faiss::IndexPreTransform*>(root)) {
        for (const faiss::VectorTransform* step : transform->chain) {
            trained = trained && step->is_trained;
        }
    } else if (auto* ivf = dynamic_cast<faiss::IndexIVFIndependentQuantizer*>(root)) {
        trained = trained && ivf->quantizer->is_trained && (!ivf->vt || ivf->vt->is_trained);
    }
    root->is_trained = trained;
}

BorrowedTree::BorrowedTree(
        const faiss::Index* root,
        const std::function<const faiss::Index*(const faiss::Index& leaf)>& substitute) {
    const std::function<const faiss::Index*(const faiss::Index*)> borrow =
            [&](const faiss::Index* node) -> const faiss::Index* {
        if (child_slots(node).empty()) {
            return node ? substitute(*node) : nullptr;
        }
        const faiss::Index* copy = wrappers_.emplace_back(borrowing_copy(node)).get();
        for (const ChildSlot& slot : child_slots(copy)) {
            slot.set(const_cast<faiss::Index*>(borrow(slot.get())));
        }
        return copy;
    };
    root_ = borrow(root);
}

std::unique_ptr<faiss::Index> copy_tree(const faiss::Index& root, const PartCopiers& copiers) {
    std::vector<std::unique_ptr<faiss::Index>> children;
    for (const ChildSlot& slot : child_slots(&root)) {
        children.push_back(copy_tree(*slot.get(), copiers));
    }
    if (children.empty()) {
        return copiers.leaf(root);
    }
    std::unique_ptr<faiss::Index> copy = borrowing_copy(&root);
    const std::vector<ChildSlot> slots = child_slots(copy.get());
    copy_accessories(*copy, copiers);
    for (size_t i = 0; i < slots.size(); i++) {
        slots[i].set(children[i].release());
        slots[i].set_owned(true);
    }
    return copy;
}

ExactLinks link_exact_sources(faiss::Index* root) {
    std::vector<std::shared_ptr<RefineSource>> made;
    link_below(root, {}, made);
    return {[made] {
        for (const auto& source : made) {
            source->cut();
        }
    }};
}

} // namespace faiss_tq
