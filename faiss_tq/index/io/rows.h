// The sections that hold rows and postings.
#pragma once

#include <faiss_tq/index/io/SectionReader.h>
#include <faiss_tq/index/io/SectionWriter.h>
#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq::io {

enum class AnchorForm : uint8_t { origin = 0, floats = 1, bytes = 2 };

/// ANCH, PLST, HELD, POST, ROWS, RIDS and RLST. The rows get new slots, so that those of one list
/// lie together.
void write_rows(SectionWriter& out, const RowStore& store);

/// Throws unless each row has one posting in each of its lists, and there are no others.
void check_postings(const RowStore& store);

/// With `map`, the store borrows the last four, which are not read.
std::unique_ptr<RowStore> read_rows(
        SectionReader& in, const std::shared_ptr<const Codec>& codec, bool map);

} // namespace faiss_tq::io
