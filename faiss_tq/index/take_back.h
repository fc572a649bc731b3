// FAISS's IndexRefine and IndexIDMap add to their parts one after another. If a later part fails,
// as for lack of memory, the earlier ones keep the vectors, and the index can no longer be saved.
#pragma once

#include <faiss/Index.h>

namespace faiss_tq {

/// Whether an index has TQ under such a wrapper, and all its parts hold the same number of vectors.
bool can_take_back(const faiss::Index* root);

/// After a failed add to an index that `can_take_back` and held `count` vectors, removes what its
/// parts have gained. A stock part that cannot remove, such as a graph, keeps them.
void take_back(faiss::Index* root, faiss::idx_t count);

} // namespace faiss_tq
