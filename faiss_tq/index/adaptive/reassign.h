#pragma once

#include <faiss_tq/index/adaptive/Draft.h>

namespace faiss_tq {

/// The change that carries a draft out. Each vector that it has read goes to the nearest cell, and
/// so do the held ones if it releases them. No code but a held vector's is made anew.
Reshape reassign(Draft draft);

} // namespace faiss_tq
