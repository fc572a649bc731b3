// The sections of a whole index tree, and of the TQ indexes at its leaves.
#pragma once

#include <memory>

#include <faiss/Index.h>

#include <faiss_tq/index/io/SectionReader.h>
#include <faiss_tq/index/io/SectionWriter.h>

namespace faiss_tq::io {

constexpr int kDeepestQuantizer = 8;

struct Saving {
    SectionWriter& out;
    int io_flags = 0;
    /// The bytes must hold every code, and name no file that holds some.
    bool self_contained = false;
    /// How many coarse quantizers deep this tree lies.
    int depth = 0;
};

struct Loading {
    SectionReader& in;
    int io_flags = 0;
    int depth = 0;
    /// A stock index of this tree has left its vectors in the mapped file.
    bool beside_mapped_stock = false;
};

/// The lowest version of the format that can hold a tree, whose leaves the caller has locked.
uint32_t lowest_version(const faiss::Index& root, int depth = 0);

/// Keeps writers out of the tree's TQ leaves meanwhile. The tree need not have any.
void write_tree(const Saving& saving, const faiss::Index& root);
/// The same, for a caller that is inside `with_leaves_locked`.
void write_locked_tree(const Saving& saving, const faiss::Index& root);
std::unique_ptr<faiss::Index> read_tree(Loading loading);

/// One IndexTQ or IndexIVFTQ, which the caller has locked.
void write_leaf(const Saving& saving, const faiss::Index& leaf);
std::unique_ptr<faiss::Index> read_leaf(const Loading& loading);

} // namespace faiss_tq::io
