#pragma once

#include <cstddef>
#include <cstdint>

namespace faiss_tq::io {

/// Extends `crc`, the CRC-32C of some bytes (0 for none), by `size` more.
uint32_t crc32c(uint32_t crc, const void* data, size_t size);

/// The same without the processor's help.
uint32_t crc32c_portable(uint32_t crc, const void* data, size_t size);

} // namespace faiss_tq::io
