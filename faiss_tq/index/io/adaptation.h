// The sections CELL, HELD and MIGR, which only an adaptive index has.
#pragma once

#include <faiss_tq/index/io/SectionReader.h>
#include <faiss_tq/index/io/SectionWriter.h>
#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq::io {

/// Whether there is anything that version 1 has no room for.
bool has_migrants(const Partition& partition);

void write_adaptation(SectionWriter& out, const Partition& partition);

/// The partition has its lists already.
void read_adaptation(SectionReader& in, Partition& partition);

} // namespace faiss_tq::io
