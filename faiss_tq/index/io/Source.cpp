#include <faiss_tq/index/io/Source.h>

#include <sys/stat.h>

#include <cerrno>
#include <cstring>
#include <system_error>

#include <faiss/impl/FaissException.h>

#include <faiss_tq/index/io/format.h>

namespace faiss_tq::io {

Source::Source(faiss::IOReader& reader_in)
    : reader(reader_in),
      file_(dynamic_cast<faiss::FileIOReader*>(&reader)),
      mapped_(dynamic_cast<faiss::MappedFileIOReader*>(&reader)) {
    struct stat status;
    if (mapped_) {
        mapping_ = mapped_->mmap_owner;
        size_ = mapping_->size();
    } else if (file_ && fstat(fileno(file_->f), &status) == 0 && S_ISREG(status.st_mode)) {
        size_ = size_t(status.st_size);
    }
}

size_t Source::read(void* to, size_t size) {
    size_t done = 0;
    for (size_t step = 1; done < size && step > 0; done += step) {
        step = reader(static_cast<uint8_t*>(to) + done, 1, size - done);
    }
    if (done < size && file_ && ferror(file_->f)) {
        throw faiss::FaissException("read error in " + reader.name + ": " + std::strerror(errno));
    }
    return done;
}

size_t Source::tell() const {
    return mapped_ ? mapped_->pos : size_t(ftello(file_->f));
}

void Source::seek(size_t position) {
    if (mapped_) {
        mapped_->pos = position;
    } else if (fseeko(file_->f, off_t(position), SEEK_SET) != 0) {
        throw std::system_error(errno, std::generic_category(), "seek error");
    }
}

std::shared_ptr<const uint8_t> Source::map() {
    if (!mapping_) {
        mapping_ = std::make_shared<faiss::MmappedFileMappingOwner>(file_->f);
    }
    require(mapping_->size() >= size(), "the file shrank meanwhile");
    return {mapping_, static_cast<const uint8_t*>(mapping_->data())};
}

} // namespace faiss_tq::io
