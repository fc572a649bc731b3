#pragma once

namespace faiss_tq::python {

/// Sends the extension's OpenMP calls to the runtime among the process's global symbols, or else to
/// the one that libfaiss.so brings. It must come before any use of an index.
void bind_openmp(bool global);

} // namespace faiss_tq::python
