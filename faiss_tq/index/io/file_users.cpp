#include <faiss_tq/index/io/file_users.h>

#include <fcntl.h>
#include <sys/mman.h>

#include <cerrno>
#include <cstdint>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <memory>
#include <set>
#include <sstream>

#include <faiss_tq/index/io/Descriptor.h>

namespace faiss_tq::io {

bool is_open_for_writing(const struct stat& file) {
    std::error_code error;
    for (std::filesystem::directory_iterator entry("/proc/self/fd", error), end; entry != end;
         entry.increment(error)) {
        const int number = std::atoi(entry->path().filename().c_str());
        const int flags = fcntl(number, F_GETFL);
        struct stat held;
        if (flags >= 0 && (flags & O_ACCMODE) != O_RDONLY && fstat(number, &held) == 0 &&
            held.st_dev == file.st_dev && held.st_ino == file.st_ino) {
            return true;
        }
    }
    return false;
}

// On btrfs and overlayfs the list of mappings gives a file other numbers than stat does, so a
// mapping of our own shows which to look for. It is unreadable, which tells it from real ones.
bool may_be_mapped(const std::string& path) {
    std::ifstream mappings("/proc/self/maps");
    if (!mappings) {
        return true;
    }
    const Descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
    void* probe = file ? mmap(nullptr, 1, PROT_NONE, MAP_PRIVATE, file.number(), 0) : MAP_FAILED;
    if (probe == MAP_FAILED) {
        // No index maps a file that cannot be read, or one whose file system has no mappings.
        return errno != EACCES && errno != ENODEV;
    }
    const auto unmap = [](void* address) { munmap(address, 1); };
    const std::unique_ptr<void, decltype(unmap)> owner(probe, unmap);

    std::pair<std::string, std::string> wanted;
    std::set<decltype(wanted)> readable;
    for (std::string line; std::getline(mappings, line);) {
        std::string range, rights, offset, device, inode;
        std::istringstream(line) >> range >> rights >> offset >> device >> inode;
        if (std::strtoull(range.c_str(), nullptr, 16) == reinterpret_cast<uintptr_t>(probe)) {
            wanted = {device, inode};
        } else if (rights[0] == 'r') {
            readable.emplace(device, inode);
        }
    }
    return readable.count(wanted) > 0;
}

} // namespace faiss_tq::io
