#include <faiss_tq/index/IndexLock.h>

#include <utility>

#include <faiss/impl/FaissException.h>

namespace faiss_tq {

namespace {

thread_local const IndexLock* being_read = nullptr;

} // namespace

// A reader waits for the commit that began before it, and a commit for the readers before it.
IndexLock::Reading::Reading(IndexLock& lock)
    : lock_(lock), outer_(std::exchange(being_read, &lock)) {
    std::unique_lock<std::mutex> guard(lock.mutex_);
    lock.readers_arrived_++;
    const uint64_t earlier = lock.commits_begun_;
    lock.changed_.wait(guard, [&] { return lock.commits_ended_ >= earlier; });
}

IndexLock::Reading::~Reading() {
    being_read = outer_;
    const std::lock_guard<std::mutex> guard(lock_.mutex_);
    lock_.readers_left_++;
    if (lock_.commits_begun_ != lock_.commits_ended_) {
        lock_.changed_.notify_all();
    }
}

IndexLock::Committing::Committing(IndexLock& lock) : lock_(lock) {
    std::unique_lock<std::mutex> guard(lock.mutex_);
    lock.commits_begun_++;
    const uint64_t earlier = lock.readers_arrived_;
    lock.changed_.wait(guard, [&] { return lock.readers_left_ == earlier; });
}

IndexLock::Committing::~Committing() {
    const std::lock_guard<std::mutex> guard(lock_.mutex_);
    lock_.commits_ended_++;
    lock_.changed_.notify_all();
}

IndexLock::Writing::Writing(IndexLock& lock) : lock_(lock) {
    std::unique_lock<std::mutex> guard(lock.mutex_);
    if (lock.writer_ == std::this_thread::get_id() || being_read == &lock) {
        throw faiss::FaissException(
                "a TQ index cannot be changed or saved from inside one of its own calls");
    }
    const uint64_t turn = lock.writers_arrived_++;
    lock.changed_.wait(guard, [&] { return lock.writers_left_ == turn; });
    lock.writer_ = std::this_thread::get_id();
}

IndexLock::Writing::~Writing() {
    const std::lock_guard<std::mutex> guard(lock_.mutex_);
    lock_.writer_ = {};
    lock_.writers_left_++;
    lock_.changed_.notify_all();
}

} // namespace faiss_tq
