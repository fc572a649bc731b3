// FAISS writes and reads a tree's wrappers and stock leaves, with a stand-in for each TQ leaf.
#include <faiss_tq/index/io/trees.h>

#include <algorithm>
#include <list>
#include <set>
#include <stdexcept>

#include <faiss/index_factory.h>
#include <faiss/index_io.h>

#include <faiss_tq/index/IndexTQ.h>
#include <faiss_tq/index/io/consistency.h>
#include <faiss_tq/index/io/crc32c.h>
#include <faiss_tq/index/io/inverted_lists.h>
#include <faiss_tq/index/io/nodes.h>
#include <faiss_tq/index/partition/Partition.h>
#include <faiss_tq/index/tree.h>

namespace faiss_tq::io {

namespace {

constexpr const char* kTooDeep = "coarse quantizers are nested more than 8 deep";

/// Where FAISS's bytes hold large arrays, and the sum of all else. With it, a mapped file's
/// structure is verified while its raw vectors stay unread.
struct Outline final : faiss::IOWriter {
    static constexpr size_t kLargeArray = size_t(1) << 20;

    std::vector<size_t> bounds; ///< the start and the end of each large array
    uint32_t sum = 0;
    size_t size = 0;

    size_t operator()(const void* from, size_t item_size, size_t items) override {
        const size_t bytes = item_size * items;
        if (bytes >= kLargeArray) {
            bounds.insert(bounds.end(), {size, size + bytes});
        } else {
            sum = crc32c(sum, from, bytes);
        }
        size += bytes;
        return items;
    }

    void verify(const uint8_t* bytes) const {
        uint32_t found = 0;
        for (size_t i = 0; i <= bounds.size(); i += 2) {
            const size_t start = i == 0 ? 0 : bounds[i - 1];
            found = crc32c(found, bytes + start, (i < bounds.size() ? bounds[i] : size) - start);
        }
        if (found != sum) {
            throw std::runtime_error("the file is damaged: the checksum of FAISS's part differs");
        }
    }
};

struct IntoSection final : faiss::IOWriter {
    SectionWriter& out;

    explicit IntoSection(SectionWriter& out_in) : out(out_in) {}
    size_t operator()(const void* from, size_t item_size, size_t items) override {
        out.write(from, item_size * items);
        return items;
    }
};

// An IVF stands in for a flat leaf too: FAISS changes the class of an IndexRefine over a flat one.
std::unique_ptr<faiss::Index> stand_in_for(const faiss::Index& leaf) {
    std::unique_ptr<faiss::Index> index(
            faiss::index_factory(leaf.d, "IVF1,Flat", leaf.metric_type));
    const std::vector<float> origin(size_t(leaf.d), 0.0f);
    dynamic_cast<faiss::IndexIVF&>(*index).quantizer->add(1, origin.data());
    index->ntotal = leaf.ntotal;
    index->is_trained = leaf.is_trained;
    return index;
}

// In the order of their addresses, so that two saves never wait for each other.
std::list<IndexLock::Writing> lock_leaves(const std::vector<const faiss::Index*>& all) {
    std::set<IndexLock*> locks;
    for (const faiss::Index* leaf : all) {
        if (const auto* ivf = dynamic_cast<const IndexIVFTQ*>(leaf)) {
            locks.insert(&Partition::of(*ivf).lock);
        } else if (const auto* flat = dynamic_cast<const IndexTQ*>(leaf)) {
            locks.insert(&flat->lock);
        }
    }
    std::list<IndexLock::Writing> held;
    for (IndexLock* lock : locks) {
        held.emplace_back(*lock);
    }
    return held;
}

std::unique_ptr<faiss::Index> read_stock_part(const Loading& loading, const Outline& outline) {
    SectionReader& in = loading.in;
    const std::vector<size_t>& bounds = outline.bounds;
    require(std::is_sorted(bounds.begin(), bounds.end()) &&
                    (bounds.empty() || bounds.back() <= outline.size),
            "an array lies outside FAISS's part");

    int flags = loading.io_flags;
    if (!loading.beside_mapped_stock) {
        flags &= ~faiss::IO_FLAG_MMAP_IFC;
    }
    if (in.source.is_mapping() || !in.source.seekable() || !wants_mapped_lists(flags)) {
        // FAISS refuses this flag for lists in memory, which the stand-ins have.
        flags &= ~faiss::IO_FLAG_MMAP;
    }
    std::unique_ptr<faiss::Index> root;
    const auto parser = [&](faiss::IOReader& reader) {
        root.reset(faiss::read_index(&reader, flags));
    };
    if (loading.beside_mapped_stock) {
        outline.verify(in.source.map().get() + in.source.tell());
        in.parse_unverified(parser);
    } else {
        in.parse(!in.source.is_mapping(), parser);
    }
    require(root != nullptr, "FAISS's part holds no index");
    return root;
}

} // namespace

void with_leaves_locked(const faiss::Index& root, const std::function<void()>& work) {
    const auto locks = lock_leaves(leaves(&root));
    work();
}

void write_tree(const Saving& saving, const faiss::Index& root) {
    with_leaves_locked(root, [&] { write_locked_tree(saving, root); });
}

void write_locked_tree(const Saving& saving, const faiss::Index& root) {
    require(saving.depth <= kDeepestQuantizer, kTooDeep);
    if (saving.self_contained && !root.is_trained) {
        // A clone replaces its quantizer, and FAISS cannot read every untrained one that it writes.
        const std::unique_ptr<faiss::Index> empty(
                faiss::index_factory(root.d, "Flat", root.metric_type));
        return write_tree(saving, *empty);
    }
    const std::vector<const faiss::Index*> all = leaves(&root);
    check_tree(root);

    std::vector<std::unique_ptr<faiss::Index>> stand_ins;
    const BorrowedTree stock(&root, [&](const faiss::Index& leaf) -> const faiss::Index* {
        return is_tq(&leaf) ? stand_ins.emplace_back(stand_in_for(leaf)).get() : &leaf;
    });
    Outline outline;
    faiss::write_index(stock.root(), &outline, saving.io_flags);

    RecordWriter record;
    record(uint32_t(all.size()));
    for (const faiss::Index* leaf : all) {
        record(is_tq(leaf));
    }
    record(outline.sum);
    record.array(outline.bounds.data(), outline.bounds.size());
    saving.out.record("PLAN", record);

    saving.out.begin("TREE", outline.size);
    IntoSection section(saving.out);
    faiss::write_index(stock.root(), &section, saving.io_flags);
    saving.out.end();

    for (const faiss::Index* leaf : all) {
        if (is_tq(leaf)) {
            write_leaf(saving, *leaf);
        }
    }
}

std::unique_ptr<faiss::Index> read_tree(Loading loading) {
    require(loading.depth <= kDeepestQuantizer, kTooDeep);
    RecordReader record = loading.in.record("PLAN");
    std::vector<bool> ours;
    for (auto count = record.next<uint32_t>(); count > 0; count--) {
        ours.push_back(record.next<bool>());
    }
    Outline outline;
    record(outline.sum);
    outline.bounds.resize(2 * record.rows_left(2 * sizeof(size_t)));
    record.array(outline.bounds.data(), outline.bounds.size());

    outline.size = loading.in.begin("TREE");
    // FAISS cannot change what it has mapped, so it maps only what is worth it, and no quantizer.
    loading.beside_mapped_stock = loading.in.source.is_mapping() && loading.depth == 0 &&
                                  outline.size >= Outline::kLargeArray &&
                                  std::count(ours.begin(), ours.end(), false) > 0;
    std::unique_ptr<faiss::Index> root = read_stock_part(loading, outline);
    check_tree(*root);
    require(leaves(root.get()).size() == ours.size(), "the tree has another number of leaves");
    size_t leaf_no = 0;
    exchange_leaves(root, [&](faiss::Index& stand_in) -> std::unique_ptr<faiss::Index> {
        if (!ours[leaf_no++]) {
            return nullptr;
        }
        std::unique_ptr<faiss::Index> leaf = read_leaf(loading);
        require(leaf->d == stand_in.d && leaf->ntotal == stand_in.ntotal &&
                        leaf->metric_type == stand_in.metric_type,
                "a TQ index differs from its stand-in in dimension, size or metric");
        return leaf;
    });
    check_tree(*root);
    return root;
}

} // namespace faiss_tq::io
