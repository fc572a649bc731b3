#pragma once

#include <faiss/MetricType.h>

namespace faiss {

struct IDSelector {
    virtual bool is_member(idx_t) const = 0;
    virtual ~IDSelector() = default;
};

struct IDSelectorArray : IDSelector {
    size_t n;
    const idx_t* ids;

    IDSelectorArray(size_t, const idx_t*);
    bool is_member(idx_t) const final;
};

} // namespace faiss
