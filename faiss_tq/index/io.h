// Saving, loading and cloning. docs/format.md specifies the bytes.
//
// These mirror FAISS's functions of the same names, to which they pass every index and file that
// has no TQ in it. All of them throw faiss::FaissException.
#pragma once

#include <cstdio>

#include <faiss/Index.h>
#include <faiss/index_io.h>

namespace faiss_tq {

/// Searches go on during a save, and writers wait. A regular file is replaced atomically: after a
/// failure or a crash it holds the previous index or the new one, whole.
void write_index(const faiss::Index* index, const char* path, int io_flags = 0);
void write_index(const faiss::Index* index, FILE* file, int io_flags = 0);
void write_index(const faiss::Index* index, faiss::IOWriter* writer, int io_flags = 0);

/// Refuses a damaged file, and reads no byte past the index. With IO_FLAG_MMAP or IO_FLAG_MMAP_IFC,
/// ids and codes stay in the file, unchecked until `verify`. The caller owns the result.
faiss::Index* read_index(const char* path, int io_flags = 0);
faiss::Index* read_index(FILE* file, int io_flags = 0);
faiss::Index* read_index(faiss::IOReader* reader, int io_flags = 0);

/// A copy in memory, with the settings that a file does not hold. It shares no data with the
/// original, not even a file; as in FAISS, it borrows the same `clustering_index`. The caller owns
/// it.
faiss::Index* clone_index(const faiss::Index* index);

/// Checks every checksum of a saved TQ index, in constant memory, and returns its format version.
int verify(const char* path);

} // namespace faiss_tq
