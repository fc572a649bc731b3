#include <faiss_tq/index/io/InPlaceFile.h>

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <limits>
#include <stdexcept>
#include <thread>
#include <vector>

#include <faiss_tq/index/io/file_users.h>

namespace faiss_tq::io {

namespace {

constexpr off_t kBlockBytes = 1 << 20;
constexpr off_t kTurnByte = std::numeric_limits<off_t>::max() - 1;

struct flock turn_lock(short type) {
    struct flock lock = {};
    lock.l_type = type;
    lock.l_whence = SEEK_SET;
    lock.l_start = kTurnByte;
    lock.l_len = 1;
    return lock;
}

// Saves lock a byte that no file reaches. Any other lock may be the caller's own, and waiting for
// that would never end.
void wait_for_turn(const Descriptor& file) {
    for (;;) {
        struct flock lock = turn_lock(F_WRLCK);
        if (fcntl(file.number(), F_OFD_SETLK, &lock) == 0 || errno != EAGAIN ||
            fcntl(file.number(), F_OFD_GETLK, &lock) != 0 ||
            (lock.l_type != F_UNLCK && lock.l_start != kTurnByte)) {
            return;
        }
        std::this_thread::sleep_for(std::chrono::milliseconds(5));
    }
}

std::vector<char> read_block(const Descriptor& file, off_t position, off_t bytes_left) {
    std::vector<char> block(size_t(std::min(kBlockBytes, bytes_left)));
    file.read_at(position, block.data(), block.size());
    return block;
}

// Within one file, `to` must not lie after `from`.
void copy(const Descriptor& source, off_t from, const Descriptor& target, off_t to, off_t size) {
    target.seek(to);
    for (off_t done = 0; done < size; done += kBlockBytes) {
        const std::vector<char> block = read_block(source, from + done, size - done);
        target.write(block.data(), block.size());
    }
}

bool starts_with(const Descriptor& file, const Descriptor& source, off_t from, off_t size) {
    for (off_t done = 0; done < size; done += kBlockBytes) {
        if (read_block(file, done, size - done) != read_block(source, from + done, size - done)) {
            return false;
        }
    }
    return true;
}

} // namespace

InPlaceFile::InPlaceFile(const std::string& path) : path_(path) {
    // O_CREAT, as in fopen, lets the kernel refuse a stranger's file in a public folder.
    const int flags = O_CREAT | O_CLOEXEC;
    const bool readable = file_.reset(open(path.c_str(), O_RDWR | flags, 0666));
    check_call(
            readable || file_.reset(open(path.c_str(), O_WRONLY | flags, 0666)),
            "could not open it for writing");
    wait_for_turn(file_);
    old_size_ = file_.size();
    file_.seek(*old_size_);
    if (!readable && *old_size_ > 0) {
        check_call(memory_.reset(memfd_create("faiss-tq", MFD_CLOEXEC)), "could not make a draft");
    }
}

InPlaceFile::~InPlaceFile() {
    if (old_size_) {
        [[maybe_unused]] const int ignored = ftruncate(file_.number(), *old_size_);
    }
    // Closing would not end the turn if a fork has copied the descriptor.
    struct flock lock = turn_lock(F_UNLCK);
    fcntl(file_.number(), F_OFD_SETLK, &lock);
}

void InPlaceFile::write(const void* from, size_t size) {
    (memory_ ? memory_ : file_).write(from, size);
}

void InPlaceFile::commit() {
    if (memory_) {
        commit_from(memory_);
    } else {
        overwrite(file_, *old_size_, file_.size() - *old_size_);
    }
}

void InPlaceFile::commit_from(const Descriptor& draft) {
    const off_t size = draft.size();
    copy(draft, *old_size_, file_, *old_size_, size - *old_size_); // takes the room
    overwrite(draft, 0, size);
}

void InPlaceFile::overwrite(const Descriptor& source, off_t start, off_t size) {
    file_.sync(); // Some file systems report a full disk only now.
    if (*old_size_ == 0) {
        old_size_.reset();
        return;
    }
    if (may_be_mapped(path_)) {
        if (size == *old_size_ && starts_with(file_, source, start, size)) {
            return;
        }
        throw std::runtime_error(
                "the file can only be written in place, and this process has it mapped or cannot "
                "tell from /proc. That would damage a mapped index. Save to another path, or load "
                "it without IO_FLAG_MMAP or IO_FLAG_MMAP_IFC");
    }
    old_size_.reset();
    copy(source, start, file_, 0, size);
    check_call(ftruncate(file_.number(), size) == 0, "write error");
    file_.sync();
}

} // namespace faiss_tq::io
