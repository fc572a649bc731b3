#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/cache_line.h>

namespace faiss_tq {

/// Runs a fixed way ahead of the first pass, through the pages that it will read, and names the
/// blocks to fetch. Lists are short, so the processor would never guess them.
class ReadAhead {
 public:
    struct Stop {
        const uint8_t* blocks;
        size_t rows;
        /// What lies apart from the blocks, and is fetched while `wants_scalars` is set.
        const uint8_t* scalars;
        size_t scalar_bytes;
    };
    /// In the order of the scan. None is empty.
    std::vector<Stop> stops;
    /// A query that can rule rows out by their sums reads few scalars.
    bool wants_scalars = true;

    /// Fetches the first few blocks.
    void start(size_t block_bytes) {
        constexpr size_t kLeadBytes = 12288;
        next_ = left_ = 0;
        block_bytes_ = block_bytes;
        wants_scalars = true;
        for (size_t lead = 0; lead < kLeadBytes; lead += block_bytes_) {
            if (const uint8_t* block; name(1, &block) == 1) {
                prefetch(block, block_bytes_);
            }
        }
    }

    /// Writes the next n blocks, and returns how many there were.
    size_t name(size_t n, const uint8_t** blocks) {
        const size_t step = block_bytes_;
        const uint8_t* block = block_;
        size_t named = 0, left = left_;
        for (; named < n; named++, left--, block += step) {
            if (left == 0) {
                if (next_ == stops.size()) {
                    break;
                }
                const Stop& stop = stops[next_++];
                if (wants_scalars && stop.scalars != nullptr) {
                    prefetch(stop.scalars, stop.scalar_bytes);
                }
                block = stop.blocks;
                left = (stop.rows + kBlockRows - 1) / kBlockRows;
            }
            blocks[named] = block;
        }
        block_ = block;
        left_ = left;
        return named;
    }

 private:
    size_t next_ = 0, left_ = 0, block_bytes_ = 0;
    const uint8_t* block_ = nullptr;
};

} // namespace faiss_tq
