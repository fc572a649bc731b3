#pragma once

#include <faiss/Index.h>

namespace faiss_tq::io {

/// Throws std::invalid_argument unless the parts of a tree agree, so that it is safe to use.
/// Saving checks this as loading does, so a save never replaces a good file with one that would
/// be refused. It reads no codes, and ids only under a wrapper that uses them as positions.
void check_tree(const faiss::Index& root);

} // namespace faiss_tq::io
