#include <faiss_tq/index/io/AtomicFile.h>

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <random>
#include <system_error>

namespace faiss_tq::io {

namespace fs = std::filesystem;

namespace {

void check_call(bool succeeded, const std::string& what) {
    if (!succeeded) {
        throw std::system_error(errno, std::generic_category(), what);
    }
}

// Unlike fs::canonical, this follows a link to a file that does not exist yet.
fs::path follow_links(fs::path path) {
    for (int hops = 0; hops < 40 && fs::is_symlink(path); hops++) {
        path = path.parent_path() / fs::read_symlink(path);
    }
    return fs::absolute(path);
}

std::string draft_name(const fs::path& target) {
    std::random_device random;
    const uint64_t number = uint64_t(random()) << 32 | random();
    return target.parent_path() / (".faiss-tq-" + std::to_string(number) + ".tmp");
}

// A file with no name leaves nothing behind if the process is killed. Returns -1 where the system
// or the file system has none.
int open_nameless([[maybe_unused]] const fs::path& folder, [[maybe_unused]] mode_t mode) {
#ifdef O_TMPFILE
    if (access("/proc/self/fd", X_OK) == 0) {
        return open(folder.c_str(), O_TMPFILE | O_WRONLY | O_CLOEXEC, mode);
    }
#endif
    return -1;
}

} // namespace

AtomicFile::Draft::~Draft() {
    if (descriptor >= 0) {
        close(descriptor);
    }
    if (!path.empty()) {
        unlink(path.c_str());
    }
}

AtomicFile::AtomicFile(const std::string& path) {
    name = path;
    struct stat old;
    const bool exists = stat(path.c_str(), &old) == 0;
    check_call(exists || (errno == ENOENT && !path.empty()), "could not open it for writing");

    // A regular file without links is one that only a descriptor reaches, as in /dev/fd/3.
    if (exists && (!S_ISREG(old.st_mode) || old.st_nlink == 0)) {
        draft_.descriptor = open(path.c_str(), O_WRONLY | O_TRUNC | O_CLOEXEC);
        check_call(draft_.descriptor >= 0, "could not open it for writing");
        return;
    }
    check_call(
            !exists || faccessat(AT_FDCWD, path.c_str(), W_OK, AT_EACCESS) == 0,
            "could not open it for writing");

    const fs::path target = follow_links(path);
    const mode_t mode = exists ? 0600 : 0666;
    draft_.descriptor = open_nameless(target.parent_path(), mode);
    if (draft_.descriptor < 0) {
        const std::string draft = draft_name(target);
        draft_.descriptor = open(draft.c_str(), O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC, mode);
        check_call(
                draft_.descriptor >= 0,
                "could not open a new file in " + target.parent_path().string());
        draft_.path = draft;
    }
    if (exists) {
        // Only root may give a file away, and some file systems have neither owners nor modes.
        [[maybe_unused]] const bool owned =
                fchown(draft_.descriptor, old.st_uid, old.st_gid) == 0 ||
                fchown(draft_.descriptor, uid_t(-1), old.st_gid) == 0;
        fchmod(draft_.descriptor, old.st_mode & 0777);
    }
    target_ = target;
}

size_t AtomicFile::operator()(const void* from, size_t item_size, size_t items) {
    const auto* bytes = static_cast<const char*>(from);
    for (const char* end = bytes + item_size * items; bytes < end;) {
        const ssize_t written = write(draft_.descriptor, bytes, size_t(end - bytes));
        check_call(written >= 0 || errno == EINTR, "write error");
        bytes += written > 0 ? written : 0;
    }
    return items;
}

void AtomicFile::commit() {
    if (target_.empty()) {
        return;
    }
    check_call(fsync(draft_.descriptor) == 0, "write error");
    if (draft_.path.empty()) {
        const std::string self = "/proc/self/fd/" + std::to_string(draft_.descriptor);
        const std::string draft = draft_name(target_);
        check_call(
                linkat(AT_FDCWD, self.c_str(), AT_FDCWD, draft.c_str(), AT_SYMLINK_FOLLOW) == 0,
                "could not name the new file");
        draft_.path = draft;
    }
    check_call(rename(draft_.path.c_str(), target_.c_str()) == 0, "could not replace the file");
    draft_.path.clear();

    // The file is in place by now, so a folder that cannot be synced is no failure.
    const int folder = open(fs::path(target_).parent_path().c_str(), O_RDONLY | O_CLOEXEC);
    if (folder >= 0) {
        fsync(folder);
        close(folder);
    }
}

} // namespace faiss_tq::io
