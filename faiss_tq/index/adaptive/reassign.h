#pragma once

#include <faiss_tq/index/adaptive/Draft.h>

namespace faiss_tq {

/// The change that carries a draft out. It places the vectors that the draft unsettles, invites or
/// posts anew, and the held ones that are given, in up to so many lists each. The `released` of
/// those are encoded.
Reshape reassign(Draft draft, int spill, const std::vector<Slot>& held, std::vector<Slot> released);

} // namespace faiss_tq
