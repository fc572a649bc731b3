#pragma once

#include <faiss/Index.h>

namespace faiss {

Index* clone_index(const Index*);

} // namespace faiss
