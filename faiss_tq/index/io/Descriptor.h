#pragma once

#include <sys/types.h>

#include <string>

namespace faiss_tq::io {

/// Throws std::system_error for the present errno, unless a system call has `succeeded`.
void check_call(bool succeeded, const std::string& what);

/// Owns a file descriptor, or none. Failures throw std::system_error.
class Descriptor {
 public:
    Descriptor() = default;
    explicit Descriptor(int number) : number_(number) {}
    Descriptor(const Descriptor&) = delete;
    Descriptor& operator=(const Descriptor&) = delete;
    ~Descriptor() {
        reset();
    }

    /// Closes the present file, takes another, and says whether that is one. Keeps errno.
    bool reset(int number = -1);

    int number() const {
        return number_;
    }
    explicit operator bool() const {
        return number_ >= 0;
    }

    off_t size() const;
    void seek(off_t position) const;
    void read_at(off_t position, void* to, size_t size) const;
    void write(const void* from, size_t size) const;
    /// Returns once the bytes are on the disk, where the file system can tell.
    void sync() const;

 private:
    int number_ = -1;
};

} // namespace faiss_tq::io
