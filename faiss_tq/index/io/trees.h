#pragma once

#include <functional>

#include <faiss/Index.h>

namespace faiss_tq::io {

/// Runs `work` while writers are kept out of the tree's TQ leaves.
void with_leaves_locked(const faiss::Index& root, const std::function<void()>& work);

} // namespace faiss_tq::io
