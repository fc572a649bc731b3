#pragma once

#include <string>

namespace faiss_tq {

/// Gives advice that is no error: on stderr as FAISS does, or through the handler, which may throw.
/// So call it before anything changes, and with no lock held.
void warn(const std::string& message);

/// The Python package sets one, at its import.
void set_warning_handler(void (*handler)(const std::string& message));

} // namespace faiss_tq
