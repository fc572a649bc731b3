#include <faiss_tq/store/ColdPages.h>

#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

namespace faiss_tq {

namespace {

// A search that took less has hardly waited for a disk, and the system is not asked about it.
constexpr double kQuickMilliseconds = 0.2;

void advise(const void* data, size_t bytes, int advice) {
    static const auto page = uintptr_t(sysconf(_SC_PAGESIZE));
    const auto start = reinterpret_cast<uintptr_t>(data);
    madvise(reinterpret_cast<void*>(start / page * page), start % page + bytes, advice);
}

} // namespace

void ColdPages::expect_random_reads(const void* data, size_t bytes) {
    advise(data, bytes, MADV_RANDOM);
}

ColdPages::InOrder::InOrder(const void* data, size_t bytes) : data_(data), bytes_(bytes) {
    advise(data, bytes, MADV_NORMAL);
}

void ColdPages::ask_for(const void* data, size_t bytes) {
    advise(data, bytes, MADV_WILLNEED);
}

void ColdPages::note_search(double milliseconds) const {
    static thread_local long reads = 0;
    rusage usage;
    if ((!are_likely() && milliseconds < kQuickMilliseconds) ||
        getrusage(RUSAGE_THREAD, &usage) != 0) {
        return;
    }
    if (usage.ru_inblock + usage.ru_majflt != reads) {
        reads = usage.ru_inblock + usage.ru_majflt;
        warm_searches_ = 0;
    } else if (are_likely()) {
        warm_searches_++;
    }
}

} // namespace faiss_tq
