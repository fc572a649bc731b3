#pragma once

#include <faiss/Index.h>

namespace faiss {

struct InvertedListScannerStats {
    size_t scan_cnt = 0;
    size_t nheap_updates = 0;
};

template <class Distance, class Id>
struct ResultHandlerUnordered {
    Distance threshold = 0;
    InvertedListScannerStats stats;

    virtual bool add_result(Distance, Id) = 0;
    virtual ~ResultHandlerUnordered() = default;
};

} // namespace faiss
