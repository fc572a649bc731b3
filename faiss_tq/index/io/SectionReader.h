#pragma once

#include <functional>
#include <memory>
#include <string>

#include <faiss_tq/index/io/Record.h>
#include <faiss_tq/index/io/Source.h>

namespace faiss_tq::io {

/** Reads the container of format.h.
 *
 * A size is believed only once its sum matches, and nothing is allocated ahead of the bytes that
 * really arrive.
 */
class SectionReader {
 public:
    using Parser = std::function<void(faiss::IOReader&)>;

    /// `source` has just given the magic. Throws for a version that this release cannot read.
    explicit SectionReader(Source& source_in);

    Source& source;
    /// Whether the two checks below hold the file to FAISS's deserialization limits.
    bool limited = true;

    void check_count(const char* what, size_t count) const;
    void check_allocation(const std::string& what, size_t bytes) const;

    uint32_t version() const {
        return version_;
    }

    /// Opens the next section, whichever it is, and returns its tag.
    Tag begin_any();
    /// Opens the next section, which must be this one, and returns its size.
    size_t begin(Tag tag);
    void read(void* to, size_t size);
    /// Reads what is left of the open section and checks its sum.
    void end();

    // Each of these takes the whole of the open section, and ends it.

    /// The verified bytes.
    std::vector<uint8_t> bytes();
    /// The bytes where they lie in the mapped file, neither read nor verified.
    std::shared_ptr<const uint8_t> map();
    /// Verifies the bytes, then lets `parser` read all of them: from the source's own reader if
    /// that can go back and `in_place` allows it, and otherwise from a copy.
    void parse(bool in_place, const Parser& parser);
    /// Lets `parser` read from a seekable source's own reader, unverified.
    void parse_unverified(const Parser& parser);

    RecordReader record(Tag tag);

 private:
    void read_exactly(void* to, size_t size);
    void check_sum();
    void drain(const std::function<void(const uint8_t*, size_t)>& take);
    void skip();

    uint32_t version_ = 0;
    std::string tag_;
    size_t position_ = kTagBytes, section_end_ = 0;
    uint32_t sum_;
};

} // namespace faiss_tq::io
