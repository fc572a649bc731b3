// The bytes of one row:
//
//   | signs and magnitudes, as in a code | CodeScalars | anchor term | anchor's number |
//                                          8 bytes       f32           u32
//
// Against an anchor of bytes, a row is scored with the query centred on the anchor's origin, and
// the anchor term makes up for that. With 8 bits, the first field is then a byte for each
// coordinate: the number of its level, plus 128 if it is negative. Against an anchor of floats, a
// row is scored just as in a plain index.
#pragma once

#include <faiss_tq/codec/Codec.h>
#include <faiss_tq/store/Anchor.h>
#include <faiss_tq/store/Page.h>
#include <faiss_tq/store/Place.h>

namespace faiss_tq {

class RowLayout {
 public:
    explicit RowLayout(const Codec& codec);

    static size_t size_for(const CodeLayout& layout) {
        return layout.code_size + 8;
    }

    const Codec& codec;
    const size_t size;
    /// What rows of bytes are scored with. They add about a hundredth to the codes' squared error.
    const RowLevels levels;

    bool in_bytes(const Anchor& anchor) const {
        return anchor.point == nullptr && codec.layout.magnitude_bits == 7;
    }

    CodeScalars scalars(const uint8_t* row) const {
        return load<CodeScalars>(row + size - 16);
    }
    uint32_t anchor(const uint8_t* row) const {
        return load<uint32_t>(row + size - 4);
    }
    void set_anchor(uint8_t* row, uint32_t number) const {
        store(row + size - 4, number);
    }
    /// A held vector's row has the number of its copy in place of the anchor term.
    uint32_t copy(const uint8_t* row) const {
        return load<uint32_t>(row + size - 8);
    }
    void set_copy(uint8_t* row, uint32_t number) const {
        store(row + size - 8, number);
    }
    CodeView view(const uint8_t* row, const Anchor& anchor) const {
        return {{row, in_bytes(anchor) ? 0u : 1u, row + codec.layout.sign_bytes},
                scalars(row),
                load<float>(row + size - 8)};
    }

    /// Makes a row of a code, but for its anchor's number.
    void write(const uint8_t* code, const Anchor& anchor, uint8_t* row) const;
    /// The same from a rotated vector.
    void encode(const float* rotated, const Anchor& anchor, Scaling scaling, uint8_t* row) const;
    /// A vector whose exact copy is held has neither a code nor an anchor yet.
    void write_held(uint8_t* row) const;

    void decode(const uint8_t* row, const Anchor& anchor, float* rotated) const;

 private:
    // By byte.
    float true_levels_[256], scored_levels_[256];
};

} // namespace faiss_tq
