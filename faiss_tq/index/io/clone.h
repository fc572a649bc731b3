#pragma once

#include <memory>

#include <faiss/Index.h>

namespace faiss_tq::io {

/// A copy of a tree, which need not have any TQ leaf. Keeps writers out of those meanwhile.
std::unique_ptr<faiss::Index> clone_tree(const faiss::Index& root);

} // namespace faiss_tq::io
