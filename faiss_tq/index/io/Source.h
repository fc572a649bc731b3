#pragma once

#include <memory>
#include <optional>

#include <faiss/impl/io.h>
#include <faiss/impl/mapped_io.h>

namespace faiss_tq::io {

/// One of FAISS's readers, with what its type allows beyond reading in order.
class Source {
 public:
    explicit Source(faiss::IOReader& reader_in);

    faiss::IOReader& reader;

    /// Returns fewer than `size` bytes only at the end.
    size_t read(void* to, size_t size);

    /// Whether the reader is a regular file or a mapping. Only those have what follows.
    bool seekable() const {
        return size_.has_value();
    }
    size_t size() const {
        return *size_;
    }
    size_t tell() const;
    void seek(size_t position);
    /// The whole file, which stays mapped while a copy of the pointer lives.
    std::shared_ptr<const uint8_t> map();

    /// Whether FAISS leaves large arrays in the file when it reads from here.
    bool is_mapping() const {
        return mapped_ != nullptr;
    }

 private:
    faiss::FileIOReader* file_;
    faiss::MappedFileIOReader* mapped_;
    std::shared_ptr<faiss::MmappedFileMappingOwner> mapping_;
    std::optional<size_t> size_;
};

} // namespace faiss_tq::io
