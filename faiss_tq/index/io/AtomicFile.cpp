#include <faiss_tq/index/io/AtomicFile.h>

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <random>

#include <faiss_tq/index/io/file_attributes.h>
#include <faiss_tq/index/io/file_users.h>

namespace faiss_tq::io {

namespace fs = std::filesystem;

namespace {

bool is_in_proc(const fs::path& path) {
    struct statfs system;
    return statfs(fs::absolute(path).parent_path().c_str(), &system) == 0 &&
           system.f_type == PROC_SUPER_MAGIC;
}

// Unlike fs::canonical, this follows a link to a file that does not exist yet. It stops in /proc,
// where /dev/fd/3 and /dev/stdout lead: a link there means an open file, whatever its name.
fs::path follow_links(fs::path path) {
    for (int hops = 0; hops < 40 && fs::is_symlink(path) && !is_in_proc(path); hops++) {
        path = path.parent_path() / fs::read_symlink(path);
    }
    return fs::absolute(path);
}

// Where the system does not tell, the rename finds out, at the cost of a copy.
bool is_mount_point([[maybe_unused]] const fs::path& path) {
#ifdef STATX_ATTR_MOUNT_ROOT
    struct statx status;
    return statx(AT_FDCWD, path.c_str(), 0, 0, &status) == 0 &&
           (status.stx_attributes & STATX_ATTR_MOUNT_ROOT) != 0;
#else
    return false;
#endif
}

bool belongs_in_place(const fs::path& target, const struct stat& old) {
    // An empty file has nothing to protect, and whoever made it may hold it in another process.
    if (old.st_size == 0 || is_in_proc(target) || is_mount_point(target)) {
        return true;
    }
    // A rename would leave the caller's handle with the old index. That is what a reader or a
    // mapping needs, but whoever opened the file to write it expects the new one.
    return is_open_for_writing(old) && !may_be_mapped(target);
}

// Whether an errno says that a folder takes no new file or no rename. A lack of room or a failing
// disk is no reason to put the old file at risk.
bool forbids_replacing(int cause) {
    return cause == EACCES || cause == EPERM || cause == EROFS || cause == EBUSY ||
           cause == EXDEV || cause == ENOSYS || cause == EOPNOTSUPP || cause == ENAMETOOLONG;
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
    if (!path.empty()) {
        unlink(path.c_str());
    }
}

AtomicFile::AtomicFile(const std::string& path) {
    name = path;
    struct stat old;
    const bool exists = stat(path.c_str(), &old) == 0;
    check_call(exists || (errno == ENOENT && !path.empty()), "could not open it for writing");

    if (exists && !S_ISREG(old.st_mode)) {
        check_call(
                device_.reset(open(path.c_str(), O_WRONLY | O_CLOEXEC)),
                "could not open it for writing");
        return;
    }
    check_call(
            !exists || faccessat(AT_FDCWD, path.c_str(), W_OK, AT_EACCESS) == 0,
            "could not open it for writing");

    const fs::path target = follow_links(path);
    if ((exists && belongs_in_place(target, old)) || !open_draft(target, exists ? &old : nullptr)) {
        draft_.reset();
        in_place_.emplace(path);
    }
}

bool AtomicFile::open_draft(const std::string& target, const struct stat* old) {
    Draft& draft = draft_.emplace();
    draft.target = target;
    const fs::path folder = fs::path(target).parent_path();
    const mode_t mode = old ? 0600 : 0666;
    if (!draft.file.reset(open_nameless(folder, mode))) {
        const std::string path = draft_name(target);
        if (!draft.file.reset(open(path.c_str(), O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC, mode))) {
            check_call(forbids_replacing(errno), "could not open a new file in " + folder.string());
            return false;
        }
        draft.path = path;
    }
    return !old || copy_attributes(target, *old, draft.file.number());
}

size_t AtomicFile::operator()(const void* from, size_t item_size, size_t items) {
    if (in_place_) {
        in_place_->write(from, item_size * items);
    } else {
        (draft_ ? draft_->file : device_).write(from, item_size * items);
    }
    return items;
}

void AtomicFile::commit() {
    if (in_place_) {
        in_place_->commit();
    } else if (draft_) {
        commit_draft();
    }
}

void AtomicFile::commit_draft() {
    Draft& draft = *draft_;
    draft.file.sync();
    if (draft.path.empty()) {
        const std::string self = "/proc/self/fd/" + std::to_string(draft.file.number());
        const std::string path = draft_name(draft.target);
        check_call(
                linkat(AT_FDCWD, self.c_str(), AT_FDCWD, path.c_str(), AT_SYMLINK_FOLLOW) == 0,
                "could not name the new file");
        draft.path = path;
    }
    // Another thread's save would take this descriptor for its caller's, and write in place.
    draft.file.reset();

    if (rename(draft.path.c_str(), draft.target.c_str()) != 0) {
        check_call(forbids_replacing(errno), "could not replace the file");
        chmod(draft.path.c_str(), 0600); // The old file's mode need not allow reading.
        check_call(
                draft.file.reset(open(draft.path.c_str(), O_RDONLY | O_CLOEXEC)),
                "could not read the new file");
        InPlaceFile(draft.target).commit_from(draft.file);
        return;
    }
    draft.path.clear();

    // The file is in place by now, so a folder that cannot be synced is no failure.
    const Descriptor folder(
            open(fs::path(draft.target).parent_path().c_str(), O_RDONLY | O_CLOEXEC));
    if (folder) {
        fsync(folder.number());
    }
}

} // namespace faiss_tq::io
