#pragma once

#include <cstddef>

#if __has_include(<malloc.h>)
#include <malloc.h>
#endif

namespace faiss_tq {

/// Hands freed memory back to the system, after about `bytes` were freed. glibc would keep small
/// blocks, such as those of scratch memory, for as long as a later one is in use.
inline void return_freed_memory([[maybe_unused]] size_t bytes) {
#ifdef __GLIBC__
    // It walks the whole process's heap, which a small index is not worth.
    if (bytes >= size_t(4) << 20) {
        malloc_trim(0);
    }
#endif
}

} // namespace faiss_tq
