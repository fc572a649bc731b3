#include <faiss_tq/index/io/crc32c.h>

#include <array>

#include <faiss_tq/codec/CodeLayout.h>

namespace faiss_tq::io {

namespace {

// Entry [k][b] is the remainder of byte b followed by k zero bytes.
constexpr auto kRemainders = [] {
    std::array<std::array<uint32_t, 256>, 8> table = {};
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t remainder = byte;
        for (auto& row : table) {
            for (int bit = 0; bit < 8; bit++) {
                remainder = remainder >> 1 ^ (remainder & 1) * 0x82f63b78;
            }
            row[byte] = remainder;
        }
    }
    return table;
}();

#ifdef __x86_64__
__attribute__((target("sse4.2"))) uint32_t
crc32c_sse42(uint32_t crc, const uint8_t* bytes, size_t size) {
    uint64_t state = ~crc;
    for (; size >= 8; bytes += 8, size -= 8) {
        state = __builtin_ia32_crc32di(state, load<uint64_t>(bytes));
    }
    return crc32c_portable(~uint32_t(state), bytes, size);
}
#endif

} // namespace

uint32_t crc32c_portable(uint32_t crc, const void* data, size_t size) {
    const auto* bytes = static_cast<const uint8_t*>(data);
    uint32_t state = ~crc;
    for (; size >= 8; bytes += 8, size -= 8) {
        const uint64_t word = load<uint64_t>(bytes) ^ state;
        state = 0;
        for (size_t i = 0; i < 8; i++) {
            state ^= kRemainders[7 - i][uint8_t(word >> 8 * i)];
        }
    }
    for (; size > 0; bytes++, size--) {
        state = state >> 8 ^ kRemainders[0][uint8_t(state ^ *bytes)];
    }
    return ~state;
}

uint32_t crc32c(uint32_t crc, const void* data, size_t size) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("sse4.2")) {
        return crc32c_sse42(crc, static_cast<const uint8_t*>(data), size);
    }
#endif
    return crc32c_portable(crc, data, size);
}

} // namespace faiss_tq::io
