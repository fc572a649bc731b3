#pragma once

#include <sys/stat.h>

#include <string>

namespace faiss_tq::io {

/// Gives a new file the owner, the mode, the ACL and the other extended attributes of the one at
/// `path`, whose status is `old`. Returns false if the ACL or a user's attribute would be lost.
bool copy_attributes(const std::string& path, const struct stat& old, int new_file);

} // namespace faiss_tq::io
