#include <faiss_tq/store/PagePool.h>

#include <sys/mman.h>

#include <algorithm>
#include <new>
#include <utility>

#include <faiss_tq/kernels/cache_line.h>
#include <faiss_tq/kernels/huge_pages.h>

namespace faiss_tq {

namespace {

constexpr size_t kLargestSlab = size_t(64) << 20;

// The bits at which `length` set bits begin.
uint64_t runs_of(uint64_t bits, size_t length) {
    for (; length > 1; length--) {
        bits &= bits >> 1;
    }
    return bits;
}

size_t longest_run(uint64_t bits, size_t most) {
    size_t length = 0;
    for (; bits != 0 && length < most; length++) {
        bits &= bits >> 1;
    }
    return length;
}

uint64_t run_at(size_t first, size_t length) {
    return ((uint64_t(1) << length) - 1) << first;
}

} // namespace

PagePool::PagePool(const CodeLayout& layout_in, size_t row_bytes)
    : layout(layout_in),
      block_bytes_(round_up(kBlockRows * (row_bytes ? row_bytes : layout.code_size), kCacheLine)) {}

void PagePool::Unmap::operator()(uint8_t* mapping) const {
    munmap(mapping, bytes);
}

// Slabs double in size. Only the pages that are touched take memory.
void PagePool::add_slab() {
    const size_t frame_bytes = kFrameBlocks * block_bytes_;
    const size_t doubled = std::min(kHugePage << std::min<size_t>(slabs_.size(), 8), kLargestSlab);
    const size_t frames = (doubled + frame_bytes - 1) / frame_bytes;
    const size_t usable = frames * frame_bytes + kReadSlack, bytes = round_up(usable, kHugePage);
    uint8_t* const start = map_aligned(bytes);
    Slab slab = {{start, Unmap{bytes}}, nullptr};
    slab.frames = std::make_unique<Frame[]>(frames);
    for (size_t i = 0; i < frames; i++) {
        slab.frames[i].data = start + i * frame_bytes;
    }
    if (slab_bytes_ > small_bytes) {
        ask_for_huge_pages(start, usable);
    }
    unused_ = slabs_.emplace(start, std::move(slab)).first->second.frames.get();
    unused_end_ = unused_ + frames;
    slab_bytes_ += usable;
}

void PagePool::enlist(Frame& frame) noexcept {
    Frame*& first = by_run_[longest_run(frame.free, kPageBlocks)];
    frame.previous = nullptr;
    frame.next = std::exchange(first, &frame);
    if (frame.next != nullptr) {
        frame.next->previous = &frame;
    }
}

void PagePool::mark(Frame& frame, uint64_t free) noexcept {
    (frame.previous ? frame.previous->next : by_run_[longest_run(frame.free, kPageBlocks)]) =
            frame.next;
    if (frame.next != nullptr) {
        frame.next->previous = frame.previous;
    }
    frame.free = free;
    enlist(frame);
}

uint8_t* PagePool::take(size_t room) {
    const size_t blocks = room / kBlockRows;
    const std::lock_guard<std::mutex> lock(mutex_);
    size_t run = blocks;
    while (run < kPageBlocks && by_run_[run] == nullptr) {
        run++;
    }
    if (by_run_[run] == nullptr) {
        if (unused_ == unused_end_) {
            add_slab();
        }
        enlist(*unused_++);
    }
    Frame& frame = *by_run_[run];
    const auto first = size_t(__builtin_ctzll(runs_of(frame.free, blocks)));
    mark(frame, frame.free & ~run_at(first, blocks));
    return frame.data + first * block_bytes_;
}

void PagePool::give_back(uint8_t* page, size_t room) noexcept {
    const std::lock_guard<std::mutex> lock(mutex_);
    const auto& [start, slab] = *std::prev(slabs_.upper_bound(page));
    const size_t block = size_t(page - start) / block_bytes_;
    Frame& frame = slab.frames[block / kFrameBlocks];
    mark(frame, frame.free | run_at(block % kFrameBlocks, room / kBlockRows));
}

} // namespace faiss_tq
