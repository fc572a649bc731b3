#pragma once

#include <cstdint>

#include <faiss/Index.h>
#include <faiss/impl/maybe_owned_vector.h>

namespace faiss {

struct IndexFlatCodes : Index {
    size_t code_size;
    MaybeOwnedVector<uint8_t> codes;

    IndexFlatCodes() = delete;
    void search(idx_t, const float*, idx_t, float*, idx_t*, const SearchParameters* = nullptr)
            const override;
};

} // namespace faiss
