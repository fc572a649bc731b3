#include <faiss_tq/index/io/file_attributes.h>

#include <linux/limits.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <algorithm>
#include <sstream>
#include <vector>

namespace faiss_tq::io {

namespace {

constexpr char kAcl[] = "system.posix_acl_access";

std::vector<std::string> attribute_names(const std::string& path) {
    std::string list(XATTR_LIST_MAX, '\0');
    list.resize(size_t(std::max<ssize_t>(listxattr(path.c_str(), list.data(), list.size()), 0)));
    std::vector<std::string> names;
    std::istringstream stream(list);
    for (std::string name; std::getline(stream, name, '\0');) {
        names.push_back(name);
    }
    return names;
}

bool copy_attribute(const std::string& path, const std::string& name, int new_file) {
    std::vector<char> value(XATTR_SIZE_MAX);
    const ssize_t size = getxattr(path.c_str(), name.c_str(), value.data(), value.size());
    return size >= 0 && fsetxattr(new_file, name.c_str(), value.data(), size_t(size), 0) == 0;
}

// The kernel drops or renews these whenever a file is written.
bool vouches_for_contents(const std::string& name) {
    return name == "security.capability" || name == "security.ima" || name == "security.evm";
}

} // namespace

bool copy_attributes(const std::string& path, const struct stat& old, int new_file) {
    // These go first, since the old owner and mode may take away the right to set them. Outside
    // "user.", a system may keep attributes that nobody can set.
    bool has_acl = false;
    for (const std::string& name : attribute_names(path)) {
        if (name == kAcl) {
            has_acl = true;
        } else if (!vouches_for_contents(name)) {
            if (!copy_attribute(path, name, new_file) && name.rfind("user.", 0) == 0) {
                return false;
            }
        }
    }

    // Only root may give a file away, and some file systems have neither owners nor modes.
    const bool same_owner = fchown(new_file, old.st_uid, old.st_gid) == 0;
    if (has_acl) {
        // An ACL holds the mode too. Under another owner it could lock the old one out.
        return same_owner && copy_attribute(path, kAcl, new_file);
    }
    [[maybe_unused]] const bool same_group =
            same_owner || fchown(new_file, uid_t(-1), old.st_gid) == 0;
    fremovexattr(new_file, kAcl); // A new file inherits its folder's default ACL.
    fchmod(new_file, old.st_mode & 0777);
    return true;
}

} // namespace faiss_tq::io
