#pragma once

#include <cstddef>
#include <cstdint>
#include <utility>
#include <vector>

#include <faiss_tq/scan/CodeList.h>

namespace faiss_tq {

/// Runs a fixed way ahead of the first pass, through the lists that it will read, and names the
/// blocks to fetch. Lists are short, so the processor would never guess them.
class ReadAhead {
 public:
    /// In the order of the scan. Null or empty ones are skipped.
    std::vector<const CodeList*> lists;
    /// Which scalars to fetch with a page. A query that can rule rows out by their sums reads few.
    bool wants_scalars = true, wants_alongs = true;

    /// Fetches the first few blocks.
    void start(const CodeLayout& layout) {
        constexpr size_t kLeadBytes = 4096;
        list_ = page_no_ = left_ = 0;
        block_bytes_ = kBlockRows * layout.sign_bytes;
        for (size_t lead = 0; lead < kLeadBytes; lead += block_bytes_) {
            const uint8_t* block = next_block();
            if (block == nullptr) {
                break;
            }
            prefetch(block, block_bytes_);
        }
    }

    /// Null after the last.
    const uint8_t* next_block() {
        if (left_ == 0 && !open_page()) {
            return nullptr;
        }
        left_--;
        return std::exchange(block_, block_ + block_bytes_);
    }

 private:
    bool open_page() {
        while (list_ < lists.size() && (!lists[list_] || page_no_ >= lists[list_]->page_count())) {
            list_++;
            page_no_ = 0;
        }
        if (list_ == lists.size()) {
            return false;
        }
        const Page page = lists[list_]->page(page_no_);
        const size_t rows = lists[list_]->page_rows(page_no_++);
        if (wants_scalars) {
            prefetch(page.norms, rows * sizeof(float));
            prefetch(page.alongs, wants_alongs ? rows * sizeof(uint16_t) : 0);
        }
        block_ = page.signs;
        left_ = (rows + kBlockRows - 1) / kBlockRows;
        return true;
    }

    size_t list_ = 0, page_no_ = 0, left_ = 0, block_bytes_ = 0;
    const uint8_t* block_ = nullptr;
};

} // namespace faiss_tq
