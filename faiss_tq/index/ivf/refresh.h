#pragma once

#include <faiss_tq/index/IndexIVFTQ.h>

namespace faiss_tq {

/// Whether the index has vectors enough for a refresh that keeps its number of lists.
bool can_refresh(const IndexIVFTQ& index);

/// IndexIVFTQ::refresh, for a caller that is writing already. `source` may be null.
void refresh_locked(
        IndexIVFTQ& index,
        size_t nlist,
        const VectorSource* source,
        const IndexIVFTQ::Progress& progress);

} // namespace faiss_tq
