// The sections LIST, IDS. and PAGE, which hold the codes of a TQ index of either kind.
#pragma once

#include <functional>
#include <memory>
#include <vector>

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/index/io/SectionReader.h>
#include <faiss_tq/index/io/SectionWriter.h>
#include <faiss_tq/kernels/AlignedVector.h>
#include <faiss_tq/store/CodeList.h>

namespace faiss_tq::io {

/// Reads the d floats of a rotated vector, and pads them.
AlignedVector<float> read_point(
        RecordReader& record, const CodeLayout& layout, const char* unless_finite);

/// Gives a list by its number. The list need only last until the next call.
using ListGetter = std::function<const CodeList&(size_t list_no)>;

void write_pages(
        SectionWriter& out, const CodeLayout& layout, size_t nlist, const ListGetter& list_at);

/// With `map`, the lists borrow the file's bytes, which are not read.
std::vector<CodeList> read_pages(
        SectionReader& in, const std::shared_ptr<PagePool>& pool, bool map);

} // namespace faiss_tq::io
