#include <faiss_tq/scan/PagePool.h>

#include <sys/mman.h>

#include <algorithm>
#include <new>

#include <faiss_tq/kernels/Kernel.h>

namespace faiss_tq {

namespace {

constexpr size_t kHugePage = size_t(2) << 20;
constexpr size_t kLargestSlab = size_t(64) << 20;

} // namespace

PagePool::PagePool(const CodeLayout& layout_in) : layout(layout_in) {}

void PagePool::Unmap::operator()(uint8_t* slab) const {
    munmap(slab, bytes);
}

// Slabs double in size. Only the pages that are touched take memory.
void PagePool::add_slab() {
    const size_t page_bytes = kPageRows * layout.code_size;
    const size_t doubled = std::min(kHugePage << std::min<size_t>(slabs_.size(), 8), kLargestSlab);
    const size_t usable = round_up(std::max(doubled, page_bytes + kReadSlack), kHugePage);
    const size_t bytes = usable + kHugePage;
    void* mapping = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
    if (mapping == MAP_FAILED) {
        throw std::bad_alloc();
    }
    std::unique_ptr<uint8_t, Unmap> slab(static_cast<uint8_t*>(mapping), Unmap{bytes});
    uint8_t* aligned = slab.get() + -reinterpret_cast<uintptr_t>(mapping) % kHugePage;
#ifdef MADV_HUGEPAGE
    // The first slab stays in small pages, so that a small index stays small.
    if (!slabs_.empty()) {
        madvise(aligned, usable, MADV_HUGEPAGE);
    }
#endif
    slabs_.push_back(std::move(slab));
    unused_ = aligned;
    unused_pages_ = (usable - kReadSlack) / page_bytes;
}

uint8_t* PagePool::take() {
    const std::lock_guard<std::mutex> lock(mutex_);
    if (uint8_t* page = returned_) {
        returned_ = load<uint8_t*>(page);
        return page;
    }
    if (unused_pages_ == 0) {
        add_slab();
    }
    uint8_t* page = unused_;
    unused_ += kPageRows * layout.code_size;
    unused_pages_--;
    return page;
}

void PagePool::give_back(uint8_t* page) noexcept {
    const std::lock_guard<std::mutex> lock(mutex_);
    std::memcpy(page, &returned_, sizeof(returned_));
    returned_ = page;
}

} // namespace faiss_tq
