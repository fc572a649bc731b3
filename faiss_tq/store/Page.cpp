#include <faiss_tq/store/Page.h>

namespace faiss_tq {

void CodeView::get(const CodeLayout& layout, uint8_t* code) const {
    const auto [signs, step, magnitudes] = bits;
    const size_t sign_bytes = layout.sign_bytes;
    if (step == 0) {
        // Each store spills into what follows, which is written later.
        for (size_t b = 0; b < sign_bytes; b++) {
            uint64_t packed = code[b] = 0;
            for (size_t i = 0; i < 8 && 8 * b + i < layout.d; i++) {
                code[b] |= uint8_t((signs[8 * b + i] < 128) << i);
                packed |= uint64_t(signs[8 * b + i] % 128) << 7 * i;
            }
            store(code + sign_bytes + 7 * b, packed);
        }
    } else {
        for (size_t b = 0; b < sign_bytes; b++) {
            code[b] = signs[b * step];
        }
        std::memcpy(code + sign_bytes, magnitudes, layout.magnitude_bytes);
    }
    layout.set_scalars(code, scalars);
}

void Page::set(size_t row, const uint8_t* code) const {
    uint8_t* column = row_signs(row);
    const size_t sign_bytes = layout.sign_bytes;
    for (size_t b = 0; b < sign_bytes; b++) {
        column[b * kBlockRows] = code[b];
    }
    std::memcpy(
            magnitudes + row * layout.magnitude_bytes, code + sign_bytes, layout.magnitude_bytes);
    const CodeScalars values = layout.scalars(code);
    std::memcpy(norms + 4 * row, &values.norm, 4);
    std::memcpy(alongs + 2 * row, &values.along, 2);
    std::memcpy(gains + 2 * row, &values.gain, 2);
}

void Page::copy_from(const Page& other, size_t rows) const {
    std::memcpy(signs, other.signs, round_up(rows, kBlockRows) * layout.sign_bytes);
    if (const size_t used = rows % kBlockRows; used != 0) {
        for (size_t b = 0; b < layout.sign_bytes; b++) {
            std::memset(row_signs(rows) + b * kBlockRows, 0, kBlockRows - used);
        }
    }
    std::memcpy(norms, other.norms, 4 * rows);
    std::memcpy(alongs, other.alongs, 2 * rows);
    std::memcpy(gains, other.gains, 2 * rows);
    std::memcpy(magnitudes, other.magnitudes, rows * layout.magnitude_bytes);
}

} // namespace faiss_tq
