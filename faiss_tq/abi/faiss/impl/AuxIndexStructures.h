#pragma once

#include <faiss/MetricType.h>

namespace faiss {

struct RangeSearchResult {
    size_t nq;
    size_t* lims;
    idx_t* labels;
    float* distances;
    size_t buffer_size;

    explicit RangeSearchResult(size_t, bool = true);
    virtual void do_allocation();
    virtual ~RangeSearchResult();
};

struct InterruptCallback {
    static void check();
    static bool is_interrupted();
};

} // namespace faiss
