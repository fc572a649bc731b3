// Up to 256 codes, laid out for the scan. With room for n rows:
//
//   | signs, in blocks of 32 rows | n norms | n alongs | n gains | n rows of magnitudes |
//     read for every code by the first pass               read only for its survivors
//
// Files hold the same bytes, so a mapped index is scanned in place.
#pragma once

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/kernels/Kernel.h>
#include <faiss_tq/kernels/cache_line.h>

namespace faiss_tq {

/// One code, whose parts may lie apart.
struct CodeView {
    /// A row of bytes (RowLayout.h) has a `sign_step` of 0, and starts at `signs`.
    RowBits bits;
    CodeScalars scalars;
    /// What the code's bits make of its anchor less that anchor's origin.
    float anchor_term = 0;

    /// Copies it out as a row-major code.
    void get(const CodeLayout& layout, uint8_t* code) const;
};

/// A view of a page: it owns nothing.
struct Page {
    const CodeLayout& layout;
    uint8_t *signs, *norms, *alongs, *gains, *magnitudes;

    Page(const CodeLayout& layout_in, uint8_t* data, size_t room)
        : layout(layout_in),
          signs(data),
          norms(signs + round_up(room, kBlockRows) * layout.sign_bytes),
          alongs(norms + room * sizeof(float)),
          gains(alongs + room * sizeof(uint16_t)),
          magnitudes(gains + room * sizeof(uint16_t)) {}

    static size_t bytes(const CodeLayout& layout, size_t room) {
        return round_up(room, kBlockRows) * layout.sign_bytes +
               room * (layout.code_size - layout.sign_bytes);
    }

    const uint8_t* row_magnitudes(size_t row) const {
        return magnitudes + row * layout.magnitude_bytes;
    }

    /// The signs of the block that holds a row.
    uint8_t* block_signs(size_t row) const {
        return signs + row / kBlockRows * kBlockRows * layout.sign_bytes;
    }

    RowBits bits(size_t row) const {
        return {row_signs(row), kBlockRows, row_magnitudes(row)};
    }

    CodeScalars scalars(size_t row) const {
        return {load<float>(norms + 4 * row), load<uint16_t>(alongs + 2 * row),
                load<uint16_t>(gains + 2 * row)};
    }

    CodeView view(size_t row) const {
        return {bits(row), scalars(row)};
    }

    /// Fetches what the first pass reads of a row.
    void prefetch_first_pass(size_t row) const {
        prefetch(block_signs(row), kBlockRows * layout.sign_bytes);
        prefetch(norms + 4 * row);
        prefetch(alongs + 2 * row);
    }

    void prefetch_second_pass(size_t row) const {
        prefetch(gains + 2 * row);
        prefetch(row_magnitudes(row), layout.magnitude_bytes);
    }

    /// Copy one row out as, or in from, a row-major code.
    void get(size_t row, uint8_t* code) const {
        view(row).get(layout, code);
    }
    void set(size_t row, const uint8_t* code) const;

    /// Copies the first `rows` rows of another page, and zeroes the rest of their last block.
    void copy_from(const Page& other, size_t rows) const;

 private:
    uint8_t* row_signs(size_t row) const {
        return block_signs(row) + row % kBlockRows;
    }
};

} // namespace faiss_tq
