#include <faiss_tq/index/io/Descriptor.h>

#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <system_error>

namespace faiss_tq::io {

void check_call(bool succeeded, const std::string& what) {
    if (!succeeded) {
        throw std::system_error(errno, std::generic_category(), what);
    }
}

bool Descriptor::reset(int number) {
    const int cause = errno;
    if (number_ >= 0) {
        close(number_);
    }
    number_ = number;
    errno = cause;
    return number_ >= 0;
}

off_t Descriptor::size() const {
    struct stat status;
    check_call(fstat(number_, &status) == 0, "read error");
    return status.st_size;
}

void Descriptor::seek(off_t position) const {
    check_call(lseek(number_, position, SEEK_SET) == position, "seek error");
}

void Descriptor::read_at(off_t position, void* to, size_t size) const {
    for (size_t done = 0; done < size;) {
        const ssize_t step =
                pread(number_, static_cast<char*>(to) + done, size - done, position + off_t(done));
        if (step == 0) {
            throw std::system_error(EIO, std::generic_category(), "the file shrank meanwhile");
        }
        check_call(step > 0 || errno == EINTR, "read error");
        done += step > 0 ? size_t(step) : 0;
    }
}

void Descriptor::write(const void* from, size_t size) const {
    for (size_t done = 0; done < size;) {
        const ssize_t step = ::write(number_, static_cast<const char*>(from) + done, size - done);
        check_call(step >= 0 || errno == EINTR, "write error");
        done += step > 0 ? size_t(step) : 0;
    }
}

void Descriptor::sync() const {
    check_call(fsync(number_) == 0 || errno == EINVAL, "write error");
}

} // namespace faiss_tq::io
