// What the import check needs to hold our declarations against the loaded libfaiss.so.
// Neither function makes an object or calls into the library.

#pragma once

#include <string>

#include <faiss/Index.h>

namespace faiss_tq::abi {

/// The first difference between our vtables and those of the library that made `stock`, or "".
std::string vtable_mismatch(const faiss::Index* stock);

/// One line for each field that we declare: "class field offset size".
std::string declared_fields();

} // namespace faiss_tq::abi
