// The inverted lists of an IndexIVFTQ, of whatever class, and its direct map.
#pragma once

#include <faiss/index_io.h>

#include <faiss_tq/index/IndexIVFTQ.h>
#include <faiss_tq/index/io/nodes.h>

namespace faiss_tq::io {

bool is_on_disk(const faiss::InvertedLists* lists);

inline bool wants_mapped_lists(int io_flags) {
    return (io_flags & faiss::IO_FLAG_MMAP) == faiss::IO_FLAG_MMAP;
}

/// Whether to leave pages in the file. As in FAISS, IO_FLAG_MMAP_IFC is only a wish.
inline bool maps_pages(const Loading& loading) {
    const int flags = loading.io_flags;
    return loading.in.source.seekable() &&
           (wants_mapped_lists(flags) || (flags & faiss::IO_FLAG_MMAP_IFC) != 0);
}

void write_inverted_lists(const Saving& saving, const IndexIVFTQ& index);

/// Replaces the lists and the direct map of an index whose nlist and ntotal are set.
void read_inverted_lists(const Loading& loading, IndexIVFTQ& index);

} // namespace faiss_tq::io
