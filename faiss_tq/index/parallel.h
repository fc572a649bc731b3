#pragma once

#include <omp.h>

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <exception>
#include <utility>

#include <faiss_tq/index/IndexLock.h>

namespace faiss_tq {

/// How many of FAISS's OpenMP threads a loop that starts here would get.
inline size_t thread_count() {
    return omp_in_parallel() ? 1 : size_t(omp_get_max_threads());
}

/// Calls work(first, count) for slices of up to `step` of n items, on FAISS's OpenMP threads. An
/// exception that left an OpenMP region would abort, so the first one is rethrown after it. No
/// slice starts once one has failed: a callback may have left its thread with a Python exception
/// pending.
template <class Work>
void parallel_slices(size_t n, size_t step, const Work& work) {
    if (n <= step || thread_count() == 1) {
        for (size_t first = 0; first < n; first += step) {
            work(first, std::min(step, n - first));
        }
        return;
    }
    std::exception_ptr failure;
    std::atomic<bool> failed{false};
    const IndexLock::Guard* const callers = IndexLock::Guard::innermost();
#pragma omp parallel for schedule(dynamic)
    for (size_t first = 0; first < n; first += step) {
        const IndexLock::Guard* const own = std::exchange(IndexLock::Guard::innermost(), callers);
        try {
            if (!failed) {
                work(first, std::min(step, n - first));
            }
        } catch (...) {
            if (!failed.exchange(true)) {
                failure = std::current_exception();
            }
        }
        IndexLock::Guard::innermost() = own;
    }
    if (failure) {
        std::rethrow_exception(failure);
    }
}

} // namespace faiss_tq
