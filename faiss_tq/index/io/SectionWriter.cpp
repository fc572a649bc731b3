#include <faiss_tq/index/io/SectionWriter.h>

#include <algorithm>
#include <cerrno>
#include <system_error>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/index/io/crc32c.h>

namespace faiss_tq::io {

SectionWriter::SectionWriter(faiss::IOWriter& target, uint32_t version)
    : target_(target), version_(version) {
    write(kMagic.data(), kTagBytes);
    write(&version, sizeof(version));
    write_sum();
}

void SectionWriter::begin(Tag tag, size_t size) {
    write(tag.data(), kTagBytes);
    write(&size, sizeof(size));
    write_sum();
    write_zeros(round_up(position_, kAlignment) - position_);
    section_end_ = position_ + size;
}

void SectionWriter::write(const void* data, size_t size) {
    const auto* bytes = static_cast<const uint8_t*>(data);
    for (size_t step; size > 0; size -= step, bytes += step, position_ += step) {
        step = std::min(size, kChunkBytes - buffer_.size());
        buffer_.insert(buffer_.end(), bytes, bytes + step);
        sum_ = crc32c(sum_, &buffer_[buffer_.size() - step], step);
        if (buffer_.size() == kChunkBytes) {
            flush();
        }
    }
}

void SectionWriter::write_zeros(size_t size) {
    write(std::vector<uint8_t>(size).data(), size);
}

void SectionWriter::end() {
    require(position_ == section_end_, "the index changed meanwhile");
    write_sum();
}

void SectionWriter::record(Tag tag, const RecordWriter& fields) {
    begin(tag, fields.bytes.size());
    write(fields.bytes.data(), fields.bytes.size());
    end();
}

void SectionWriter::finish() {
    record(kEndTag, {});
    flush();
}

void SectionWriter::write_sum() {
    const uint32_t sum = sum_;
    write(&sum, sizeof(sum));
    sum_ = sum;
}

void SectionWriter::flush() {
    errno = 0;
    if (!buffer_.empty() && target_(buffer_.data(), 1, buffer_.size()) != buffer_.size()) {
        throw std::system_error(errno != 0 ? errno : EIO, std::generic_category(), "write error");
    }
    buffer_.clear();
}

} // namespace faiss_tq::io
