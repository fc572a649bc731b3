#include <faiss_tq/index/io/SectionReader.h>

#include <algorithm>
#include <stdexcept>

#include <faiss/index_io.h>

#include <faiss_tq/codec/CodeLayout.h>
#include <faiss_tq/index/io/ByteQueue.h>
#include <faiss_tq/index/io/crc32c.h>

namespace faiss_tq::io {

namespace {

// No file is this long, and no sum of a position and such a size overflows.
constexpr size_t kLargestSection = size_t(1) << 60;

constexpr const char* kLengthDiffers = "FAISS's part does not fill its section";

} // namespace

SectionReader::SectionReader(Source& source_in)
    : source(source_in), sum_(crc32c(0, kMagic.data(), kTagBytes)) {
    read(&version_, sizeof(version_));
    check_sum();
    if (version_ > kFormatVersion) {
        throw std::runtime_error(
                "it has format version " + std::to_string(version_) +
                ", and this release reads up to version " + std::to_string(kFormatVersion) +
                ". Upgrade faiss-tq.");
    }
    require(version_ > 0, "there is no format version 0");
}

void SectionReader::check_count(const char* what, size_t count) const {
    const size_t limit = faiss::get_deserialization_loop_limit();
    if (limited && limit > 0 && count > limit) {
        throw std::runtime_error(
                std::string(what) + " is " + std::to_string(count) +
                ", above FAISS's deserialization_loop_limit of " + std::to_string(limit));
    }
}

void SectionReader::check_allocation(const std::string& what, size_t bytes) const {
    const size_t limit = faiss::get_deserialization_vector_byte_limit();
    if (limited && bytes > limit) {
        throw std::runtime_error(
                what + " takes " + std::to_string(bytes) +
                " bytes, above FAISS's deserialization_vector_byte_limit of " +
                std::to_string(limit));
    }
}

Tag SectionReader::begin_any() {
    size_t size;
    tag_.resize(kTagBytes);
    read(tag_.data(), kTagBytes);
    read(&size, sizeof(size));
    check_sum();
    std::replace_if(tag_.begin(), tag_.end(), [](uint8_t c) { return c < ' ' || c > '~'; }, '?');

    uint8_t padding[kAlignment];
    read(padding, round_up(position_, kAlignment) - position_);
    if (size > kLargestSection ||
        (source.seekable() && source.tell() + size + sizeof(sum_) > source.size())) {
        throw std::runtime_error(
                "the file is truncated: it cannot hold the " + std::to_string(size) +
                " bytes of section " + tag_);
    }
    section_end_ = position_ + size;
    return tag_;
}

size_t SectionReader::begin(Tag tag) {
    if (begin_any() != tag) {
        throw std::invalid_argument(
                "section " + tag_ + " stands where " + std::string(tag) + " belongs");
    }
    return section_end_ - position_;
}

void SectionReader::read_exactly(void* to, size_t size) {
    const size_t got = source.read(to, size);
    position_ += got;
    if (got < size) {
        throw std::runtime_error(
                "the file is truncated: it ends after " + std::to_string(position_) + " bytes");
    }
}

void SectionReader::read(void* to, size_t size) {
    read_exactly(to, size);
    sum_ = crc32c(sum_, to, size);
}

void SectionReader::check_sum() {
    uint32_t stored;
    read_exactly(&stored, sizeof(stored));
    if (stored != sum_) {
        throw std::runtime_error(
                "the file is damaged: the checksum at byte " +
                std::to_string(position_ - sizeof(stored)) + " does not match");
    }
}

void SectionReader::drain(const std::function<void(const uint8_t*, size_t)>& take) {
    std::vector<uint8_t> chunk(std::min(kChunkBytes, section_end_ - position_));
    while (position_ < section_end_) {
        const size_t step = std::min(chunk.size(), section_end_ - position_);
        read(chunk.data(), step);
        take(chunk.data(), step);
    }
    check_sum();
}

void SectionReader::end() {
    drain([](const uint8_t*, size_t) {});
}

// The stored sum stands in for the bytes, and the next header's sum vouches for it.
void SectionReader::skip() {
    source.seek(source.tell() + section_end_ - position_);
    position_ = section_end_;
    read_exactly(&sum_, sizeof(sum_));
}

std::vector<uint8_t> SectionReader::bytes() {
    check_allocation("section " + tag_, section_end_ - position_);
    std::vector<uint8_t> all;
    all.reserve(source.seekable() ? section_end_ - position_ : 0);
    drain([&](const uint8_t* chunk, size_t size) { all.insert(all.end(), chunk, chunk + size); });
    return all;
}

RecordReader SectionReader::record(Tag tag) {
    begin(tag);
    return RecordReader(bytes());
}

std::shared_ptr<const uint8_t> SectionReader::map() {
    const std::shared_ptr<const uint8_t> file = source.map();
    const uint8_t* start = file.get() + source.tell();
    skip();
    return {file, start};
}

void SectionReader::parse(bool in_place, const Parser& parser) {
    if (in_place && source.seekable()) {
        const size_t start = source.tell(), position = position_;
        end();
        source.seek(start);
        position_ = position;
        parse_unverified(parser);
        return;
    }
    ByteQueue copy;
    drain([&](const uint8_t* chunk, size_t size) { copy(chunk, 1, size); });
    parser(copy);
    require(copy.size() == 0, kLengthDiffers);
}

void SectionReader::parse_unverified(const Parser& parser) {
    const size_t start = source.tell();
    parser(source.reader);
    require(source.tell() - start == section_end_ - position_, kLengthDiffers);
    position_ = section_end_;
    skip();
}

} // namespace faiss_tq::io
