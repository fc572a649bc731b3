// The section CALI, which follows the MORE of an IndexIVFTQ.
#pragma once

#include <faiss_tq/index/io/SectionReader.h>
#include <faiss_tq/index/io/SectionWriter.h>
#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq::io {

/// Whether an index would lose something that its user has set, without this section.
bool needs_calibration(const Partition& partition);

void write_calibration(SectionWriter& out, const Partition& partition);
void read_calibration(SectionReader& in, IndexIVFTQ& index);

} // namespace faiss_tq::io
