#pragma once

#include <faiss_tq/index/partition/Partition.h>

namespace faiss_tq {

/// Whether `refresh_every` asks for a refresh, and the index has vectors enough for one.
bool refresh_is_due(const Partition& partition);

/// IndexIVFTQ::refresh, for a caller that is writing already. `source` may be null.
void refresh_locked(
        Partition& partition,
        size_t nlist,
        const VectorSource* source,
        const IndexIVFTQ::Progress& progress);

} // namespace faiss_tq
