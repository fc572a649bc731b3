// A process can hold several OpenMP runtimes, each with its own threads and its own count of them.
// The dynamic linker prefers a global one, such as torch's, even if FAISS was bound to another
// before that came. So the extension defines the entry points that it calls, keeps them private
// (exports.map), and forwards them to FAISS's runtime. The build fails if one is missing here.

#include "openmp.h"

#include <dlfcn.h>
#include <omp.h>

#include <stdexcept>
#include <string>

namespace {

using Count = unsigned long long;

struct Runtime {
    int (*max_threads)();
    int (*in_parallel)();
    void (*parallel)(void (*)(void*), void*, unsigned, unsigned);
    bool (*loop_start)(bool, Count, Count, Count, Count, Count*, Count*);
    bool (*loop_next)(Count*, Count*);
    void (*loop_end)();
} openmp;

template <class Function>
void look_up(Function*& function, void* library, const char* name) {
    function = reinterpret_cast<Function*>(library ? dlsym(library, name) : nullptr);
    if (!function) {
        throw std::runtime_error(std::string("its OpenMP runtime has no ") + name);
    }
}

} // namespace

void faiss_tq::python::bind_openmp(bool global) {
    // The handle stays open, like the functions that it gives.
    void* const library = dlopen(global ? nullptr : "libfaiss.so", RTLD_NOW | RTLD_NOLOAD);
    look_up(openmp.max_threads, library, "omp_get_max_threads");
    look_up(openmp.in_parallel, library, "omp_in_parallel");
    look_up(openmp.parallel, library, "GOMP_parallel");
    look_up(openmp.loop_start, library, "GOMP_loop_ull_dynamic_start");
    look_up(openmp.loop_next, library, "GOMP_loop_ull_dynamic_next");
    look_up(openmp.loop_end, library, "GOMP_loop_end_nowait");
}

extern "C" {

int omp_get_max_threads() noexcept {
    return openmp.max_threads();
}

int omp_in_parallel() noexcept {
    return openmp.in_parallel();
}

void GOMP_parallel(void (*work)(void*), void* data, unsigned threads, unsigned flags) {
    openmp.parallel(work, data, threads, flags);
}

void GOMP_loop_end_nowait() {
    openmp.loop_end();
}

bool GOMP_loop_ull_dynamic_start(
        bool up, Count start, Count end, Count step, Count chunk, Count* first, Count* last) {
    return openmp.loop_start(up, start, end, step, chunk, first, last);
}

bool GOMP_loop_ull_dynamic_next(Count* first, Count* last) {
    return openmp.loop_next(first, last);
}

// GCC 9 and later call these two, which allow any order of the chunks, so also the one above.

bool GOMP_loop_ull_nonmonotonic_dynamic_start(
        bool up, Count start, Count end, Count step, Count chunk, Count* first, Count* last) {
    return openmp.loop_start(up, start, end, step, chunk, first, last);
}

bool GOMP_loop_ull_nonmonotonic_dynamic_next(Count* first, Count* last) {
    return openmp.loop_next(first, last);
}

} // extern "C"
