#pragma once

#include <faiss/impl/io.h>

namespace faiss {

struct ZeroCopyIOReader : IOReader {
    const uint8_t* data_;
    size_t rp_;
    size_t total_;

    ZeroCopyIOReader(const uint8_t*, size_t);
    ~ZeroCopyIOReader() override;
    size_t operator()(void*, size_t, size_t) override;
    int filedescriptor() override;
    size_t get_data_view(void** view, size_t item_size, size_t items);
};

} // namespace faiss
