#include <faiss_tq/store/RowLayout.h>

#include <algorithm>

#include <faiss_tq/codec/Float4.h>

namespace faiss_tq {

namespace {

int64_t rounded_ratio(int64_t a, int64_t b) {
    return (2 * std::max<int64_t>(a, 0) + b) / (2 * b);
}

// Least squares in whole numbers, which every platform works out alike. The levels lie nearly on a
// line in each run but the last, which gives the shape of the bend.
RowLevels fitted(const int16_t* exact) {
    RowLevels levels = {};
    for (int j = 0; j < 8; j++) {
        levels.shape[j] = int8_t(rounded_ratio(exact[120 + j] - exact[120] - 360 * j, 128));
    }
    for (int run = 0; run < 16; run++, exact += 8) {
        int64_t least = INT64_MAX;
        for (int bend = 0; bend < 256; bend++) {
            int64_t sum = 0, moment = 0, error = 0;
            for (int j = 0; j < 8; j++) {
                sum += exact[j] - bend * levels.shape[j];
                moment += (2 * j - 7) * (exact[j] - bend * levels.shape[j]);
            }
            const int64_t slope = std::min<int64_t>(rounded_ratio(moment, 168), 255);
            const int64_t start = rounded_ratio(sum - 56 * slope, 8);
            int16_t values[8];
            for (int j = 0; j < 8; j++) {
                values[j] = int16_t(start + 2 * j * slope + bend * levels.shape[j]);
                error += int64_t(values[j] - exact[j]) * (values[j] - exact[j]);
            }
            if (error < least) {
                least = error;
                std::copy_n(values, 8, levels.values + 8 * run);
                levels.low_starts[run] = uint8_t(start);
                levels.high_starts[run] = uint8_t(start >> 8);
                levels.slopes[run] = uint8_t(slope);
                levels.bends[run] = uint8_t(bend);
            }
        }
    }
    return levels;
}

// The row's scalars follow its levels, so eight bytes are always there to read.
void look_up(const float* table, const uint8_t* bytes, const CodeLayout& layout, float* out) {
    for (size_t i = 0, d = layout.d; i < d; i += 8) {
        const uint8_t* b = bytes + i;
        const Float4 low = {table[b[0]], table[b[1]], table[b[2]], table[b[3]]};
        const Float4 high = {table[b[4]], table[b[5]], table[b[6]], table[b[7]]};
        store4(out + i, low);
        store4(out + i + 4, high);
    }
    std::fill(out + layout.d, out + layout.padded_d, 0.0f);
}

} // namespace

RowLayout::RowLayout(const Codec& codec_in)
    : codec(codec_in),
      size(size_for(codec.layout)),
      levels(codec.layout.magnitude_bits == 7 ? fitted(codec.integer_levels()) : RowLevels()) {
    for (int byte = 0; byte < 256; byte++) {
        const float unit = (byte < 128 ? 1 : -1) / Codec::kLevelUnits;
        true_levels_[byte] = unit * codec.integer_levels()[byte % 128];
        scored_levels_[byte] = unit * levels.values[byte % 128];
    }
}

void RowLayout::write(const uint8_t* code, const Anchor& anchor, uint8_t* row) const {
    const CodeLayout& layout = codec.layout;
    alignas(kCacheLine) float scored[kMaxDimension], scratch[kMaxDimension];
    if (in_bytes(anchor)) {
        // Each store spills into what follows, which is written later.
        for (size_t b = 0; b < layout.sign_bytes; b++) {
            uint64_t bytes = load<uint64_t>(code + layout.sign_bytes + 7 * b);
            bytes = (bytes & 0xfffffff) | (bytes << 4 & 0x0fffffff00000000);
            bytes = (bytes & 0x00003fff00003fff) | (bytes << 2 & 0x3fff00003fff0000);
            bytes = (bytes & 0x007f007f007f007f) | (bytes << 1 & 0x7f007f007f007f00);
            const uint64_t signs = uint64_t(code[b]) * 0x0101010101010101 & 0x8040201008040201;
            store(row + 8 * b, bytes | (~(signs + 0x7f7f7f7f7f7f7f7f) & 0x8080808080808080));
        }
        look_up(scored_levels_, row, layout, scored);
        std::fill(row + layout.d, row + size - 16, uint8_t(0));
    } else {
        std::copy_n(code, size - 16, row);
        codec.signed_levels(code, scored);
    }
    const float product =
            anchor.point ? 0
                         : dot(scored, anchor.offset(layout.padded_d, scratch), layout.padded_d);
    store(row + size - 16, layout.scalars(code));
    store(row + size - 8, product * codec.cost_per_product() / std::sqrt(float(layout.d)));
    set_anchor(row, 0);
}

void RowLayout::encode(
        const float* rotated, const Anchor& anchor, Scaling scaling, uint8_t* row) const {
    alignas(kCacheLine) float scratch[kMaxDimension];
    uint8_t code[kMaxDimension + sizeof(CodeScalars)];
    codec.encode(rotated, anchor.floats(codec.layout.padded_d, scratch), scaling, code);
    write(code, anchor, row);
}

void RowLayout::write_held(uint8_t* row) const {
    CodeScalars flagged = {0, 0, 0};
    flagged.set_form(CodeScalars::kHeld);
    std::fill_n(row, size, uint8_t(0));
    store(row + size - 16, flagged);
    set_anchor(row, kNone);
}

void RowLayout::decode(const uint8_t* row, const Anchor& anchor, float* rotated) const {
    alignas(kCacheLine) float scratch[kMaxDimension];
    if (in_bytes(anchor)) {
        look_up(true_levels_, row, codec.layout, rotated);
    } else {
        codec.signed_levels(row, rotated);
    }
    codec.from_levels(scalars(row), anchor.floats(codec.layout.padded_d, scratch), rotated);
}

} // namespace faiss_tq
