#pragma once

#include <faiss/impl/IDSelector.h>

namespace faiss_tq {

/// A selector whose ids are positions, as they are under a refine index. An IndexIVFTQ that removes
/// by one shifts the later ids down, as a flat index does.
struct PositionSelector : faiss::IDSelector {};

} // namespace faiss_tq
