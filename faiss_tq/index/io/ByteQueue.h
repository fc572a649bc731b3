#pragma once

#include <algorithm>
#include <cstring>
#include <deque>
#include <vector>

#include <faiss/impl/io.h>

#include <faiss_tq/index/io/format.h>

namespace faiss_tq::io {

/// Bytes in memory, read in the order written. It grows without copying and shrinks as it is read.
struct ByteQueue final : faiss::IOReader, faiss::IOWriter {
    ~ByteQueue() noexcept override {}

    size_t size() const {
        return size_;
    }

    size_t operator()(const void* from, size_t item_size, size_t items) override {
        const auto* bytes = static_cast<const uint8_t*>(from);
        for (size_t left = item_size * items, step; left > 0; left -= step, bytes += step) {
            step = std::min(left, kChunkBytes);
            chunks_.emplace_back(bytes, bytes + step);
            size_ += step;
        }
        return items;
    }

    size_t operator()(void* to, size_t item_size, size_t items) override {
        items = item_size == 0 ? 0 : std::min(items, size_ / item_size);
        auto* bytes = static_cast<uint8_t*>(to);
        for (size_t left = item_size * items, step; left > 0; left -= step, bytes += step) {
            step = std::min(left, chunks_.front().size() - taken_);
            std::memcpy(bytes, chunks_.front().data() + taken_, step);
            size_ -= step;
            if ((taken_ += step) == chunks_.front().size()) {
                chunks_.pop_front();
                taken_ = 0;
            }
        }
        return items;
    }

 private:
    std::deque<std::vector<uint8_t>> chunks_;
    size_t size_ = 0;
    size_t taken_ = 0; ///< of the first chunk
};

} // namespace faiss_tq::io
