#include <faiss_tq/index/take_back.h>

#include <faiss/IndexFlatCodes.h>
#include <faiss/IndexIDMap.h>
#include <faiss/IndexIVF.h>
#include <faiss/IndexRefine.h>

#include <faiss_tq/index/PositionSelector.h>
#include <faiss_tq/index/tree.h>

namespace faiss_tq {

namespace {

struct PositionsFrom final : PositionSelector {
    explicit PositionsFrom(faiss::idx_t first_in) : first(first_in) {}

    bool is_member(faiss::idx_t position) const override {
        return position >= first;
    }

    const faiss::idx_t first;
};

// A fast-scan index, whose lists have no code size, spoils the vectors that follow a removal.
bool can_drop_its_last(const faiss::Index* leaf) {
    const auto* ivf = dynamic_cast<const faiss::IndexIVF*>(leaf);
    return is_tq(leaf) || dynamic_cast<const faiss::IndexFlatCodes*>(leaf) != nullptr ||
           (ivf != nullptr && ivf->direct_map.no() && ivf->invlists->code_size == ivf->code_size);
}

} // namespace

bool can_take_back(const faiss::Index* root) {
    bool by_position = false, agree = true;
    for_each_node(root, [&](const faiss::Index& node, bool) {
        by_position |= dynamic_cast<const faiss::IndexRefine*>(&node) != nullptr ||
                       dynamic_cast<const faiss::IndexIDMap*>(&node) != nullptr;
        agree &= node.ntotal == root->ntotal;
    });
    return by_position && agree && contains_tq(root);
}

void take_back(faiss::Index* root, faiss::idx_t count) {
    for_each_node(root, [&](faiss::Index& node, bool is_leaf) {
        if (!is_leaf) {
            node.ntotal = count;
        } else if (node.ntotal > count && can_drop_its_last(&node)) {
            node.remove_ids(PositionsFrom(count));
        }
        auto* map = dynamic_cast<faiss::IndexIDMap*>(&node);
        if (map != nullptr && map->id_map.size() > size_t(count)) {
            map->id_map.resize(size_t(count));
            if (auto* reversible = dynamic_cast<faiss::IndexIDMap2*>(map)) {
                reversible->construct_rev_map();
            }
        }
    });
}

} // namespace faiss_tq
