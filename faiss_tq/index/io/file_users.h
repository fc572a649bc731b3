// How this process uses a file. The answers come from /proc.
#pragma once

#include <sys/stat.h>

#include <string>

namespace faiss_tq::io {

/// False without /proc.
bool is_open_for_writing(const struct stat& file);

/// True without /proc, since a wrong "no" lets a save damage a mapped index.
bool may_be_mapped(const std::string& path);

} // namespace faiss_tq::io
