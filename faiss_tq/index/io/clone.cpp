// A file holds what a search needs, but not every setting, and few of those for training. So
// FAISS's cloner copies each stock part that it can, and only the rest goes through bytes.
#include <faiss_tq/index/io/clone.h>

#include <set>
#include <string_view>
#include <typeinfo>
#include <utility>

#include <faiss/IndexIVF.h>
#include <faiss/VectorTransform.h>
#include <faiss/clone_index.h>
#include <faiss/impl/FaissException.h>
#include <faiss/index_io.h>

#include <faiss_tq/index/io/ByteQueue.h>
#include <faiss_tq/index/io/consistency.h>
#include <faiss_tq/index/io/inverted_lists.h>
#include <faiss_tq/index/io/nodes.h>
#include <faiss_tq/index/io/trees.h>
#include <faiss_tq/index/tree.h>

namespace faiss_tq::io {

namespace {

/// Where in memory an index keeps its codes, which are the arrays of bytes that FAISS writes.
struct CodeAddresses final : faiss::IOWriter {
    std::set<const void*> seen;
    bool repeated = false;

    size_t operator()(const void* from, size_t item_size, size_t items) override {
        if (item_size == 1 && items > 1 && !seen.insert(from).second) {
            repeated = true;
        }
        return items;
    }
};

// FAISS's clone of a mapped index is another view of the file, and aborts when it is changed.
bool share_codes(const faiss::Index& one, const faiss::Index& other) {
    CodeAddresses addresses;
    faiss::write_index(&one, &addresses);
    faiss::write_index(&other, &addresses);
    return addresses.repeated;
}

// FAISS's clones of these point into the original. Naming them spares us declaring the classes.
bool clone_would_dangle(const faiss::IndexIVF& index) {
    const std::string_view name = typeid(index).name();
    return name.find("SpectralHash") != name.npos || name.find("FastScan") != name.npos;
}

/// Gives a copy that was read from bytes the settings that those do not hold.
void restore_settings(faiss::Index& copy, const faiss::Index& original) {
    copy.verbose = original.verbose;
    copy.metric_arg = original.metric_arg;
    if (const auto* from = dynamic_cast<const faiss::IndexIVF*>(&original)) {
        auto& to = dynamic_cast<faiss::IndexIVF&>(copy);
        std::unique_ptr<faiss::Index> quantizer = clone_tree(*from->quantizer);
        delete std::exchange(to.quantizer, quantizer.release());
        to.quantizer_trains_alone = from->quantizer_trains_alone;
        to.max_codes = from->max_codes;
        to.parallel_mode = from->parallel_mode;
        to.cp = from->cp;
        // No index owns this one, so FAISS's clones borrow it too.
        to.clustering_index = from->clustering_index;
    }
}

std::unique_ptr<faiss::Index> clone_stock(const faiss::Index& index) {
    const auto* ivf = dynamic_cast<const faiss::IndexIVF*>(&index);
    require(!ivf || !is_on_disk(ivf->invlists),
            "a stock index in it has on-disk lists, which FAISS does not clone");
    std::unique_ptr<faiss::Index> copy;
    try {
        copy.reset(ivf && clone_would_dangle(*ivf) ? nullptr : faiss::clone_index(&index));
    } catch (const faiss::FaissException&) {
        // FAISS saves more kinds of index than it clones.
    }
    if (!copy || share_codes(*copy, index)) {
        ByteQueue bytes;
        faiss::write_index(&index, &bytes);
        copy.reset(faiss::read_index(&bytes));
        restore_settings(*copy, index);
    }
    return copy;
}

std::unique_ptr<faiss::VectorTransform> clone_transform(const faiss::VectorTransform& transform) {
    try {
        return std::unique_ptr<faiss::VectorTransform>(
                faiss::Cloner().clone_VectorTransform(&transform));
    } catch (const faiss::FaissException&) {
        // It refuses L2norm, among others.
        ByteQueue bytes;
        faiss::write_VectorTransform(&transform, &bytes);
        return std::unique_ptr<faiss::VectorTransform>(faiss::read_VectorTransform(&bytes));
    }
}

// Through the file's own sections, so that whatever is saved is cloned too.
std::unique_ptr<faiss::Index> clone_ours(const faiss::Index& leaf) {
    ByteQueue bytes;
    SectionWriter out(bytes, kFormatVersion);
    write_leaf({out, 0, true}, leaf);
    out.finish();

    Source source(bytes);
    char magic[kTagBytes];
    source.read(magic, sizeof(magic));
    SectionReader in(source);
    in.limited = false;
    std::unique_ptr<faiss::Index> copy = read_leaf({in});
    restore_settings(*copy, leaf);
    return copy;
}

} // namespace

std::unique_ptr<faiss::Index> clone_tree(const faiss::Index& root) {
    const auto clone_leaf = [](const faiss::Index& leaf) {
        return is_tq(&leaf) ? clone_ours(leaf) : clone_stock(leaf);
    };
    std::unique_ptr<faiss::Index> copy;
    with_leaves_locked(root, [&] {
        check_tree(root);
        copy = copy_tree(root, {clone_leaf, clone_tree, clone_transform});
    });
    return copy;
}

} // namespace faiss_tq::io
