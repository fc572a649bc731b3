#pragma once

#include <faiss_tq/index/adaptive/Draft.h>

namespace faiss_tq {

/// The change that carries a draft out, with so many postings for each vector that it places. Those
/// are the vectors of the lists that it reviews or rewrites, and the held ones that are given. The
/// `released` of those are encoded.
Reshape reassign(Draft draft, int spill, const std::vector<Slot>& held, std::vector<Slot> released);

} // namespace faiss_tq
