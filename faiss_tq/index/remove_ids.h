#pragma once

#include <faiss/Index.h>

namespace faiss_tq {

/** `index->remove_ids(sel)`, which also passes through an IndexRefine that has TQ in it.
 *
 * The ids of an IndexRefine are positions, so the later ones shift down unless an IndexIDMap around
 * it labels them. If a part of it cannot remove, this throws and nothing has changed. As with any
 * change to one of FAISS's wrappers, no other thread may use the index meanwhile.
 */
size_t remove_ids(faiss::Index* index, const faiss::IDSelector& sel);

} // namespace faiss_tq
