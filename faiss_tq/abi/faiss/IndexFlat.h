#pragma once

#include <faiss/IndexFlatCodes.h>

namespace faiss {

// For dynamic_cast only: reach a flat index through the virtual functions of Index.
struct IndexFlat : IndexFlatCodes {
    IndexFlat() = delete;
    void search(idx_t, const float*, idx_t, float*, idx_t*, const SearchParameters* = nullptr)
            const override;
};

} // namespace faiss
