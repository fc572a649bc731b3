#pragma once

#include <vector>

#include <faiss/impl/io.h>

#include <faiss_tq/index/io/Record.h>

namespace faiss_tq::io {

/// Writes the container of format.h, front to back, so that a pipe can take it.
class SectionWriter {
 public:
    SectionWriter(faiss::IOWriter& target, uint32_t version);

    uint32_t version() const {
        return version_;
    }

    /// Exactly `size` bytes must follow before `end`.
    void begin(Tag tag, size_t size);
    void write(const void* data, size_t size);
    void write_zeros(size_t size);
    void end();

    void record(Tag tag, const RecordWriter& fields);

    /// Ends the container and hands on its last bytes.
    void finish();

 private:
    void write_sum();
    void flush();

    faiss::IOWriter& target_;
    const uint32_t version_;
    std::vector<uint8_t> buffer_;
    size_t position_ = 0, section_end_ = 0;
    uint32_t sum_ = 0;
};

} // namespace faiss_tq::io
