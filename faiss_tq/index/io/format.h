// The container, which docs/format.md specifies:
//
//   "TQix" | version | sum | section ... | the section "END."
//   section:  tag | size | sum | zeros up to a multiple of 64 | `size` bytes | sum
//
// Each sum is the CRC-32C of all that comes before it, other sums left out.
#pragma once

#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>

namespace faiss_tq::io {

using Tag = std::string_view;

constexpr Tag kMagic = "TQix";
constexpr Tag kEndTag = "END.";
constexpr size_t kTagBytes = 4;
/// The newest. An index is saved in the lowest version that can hold it.
constexpr uint32_t kFormatVersion = 3;
constexpr size_t kAlignment = 64;

/// How much is read or written at a time.
constexpr size_t kChunkBytes = size_t(1) << 18;

/// States a rule that every saved index keeps. Saving and loading both check it.
inline void require(bool kept, const char* otherwise) {
    if (!kept) {
        throw std::invalid_argument(otherwise);
    }
}

} // namespace faiss_tq::io
