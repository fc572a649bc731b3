#include <faiss_tq/index/IndexLock.h>

#include <new>

#include <faiss/impl/FaissException.h>

namespace faiss_tq {

const IndexLock::Guard*& IndexLock::Guard::innermost() {
    static thread_local const Guard* guard = nullptr;
    return guard;
}

bool IndexLock::held_here() const {
    const Guard* guard = Guard::innermost();
    while (guard != nullptr && &guard->lock_ != this) {
        guard = guard->outer_;
    }
    return guard != nullptr;
}

void IndexLock::check_whole() const {
    if (torn_) {
        throw faiss::FaissException(
                "this process was forked while another thread was changing the TQ index, so its "
                "copy is half changed. Load the index again, or fork while nothing writes to it.");
    }
}

void IndexLock::forget_other_threads() {
    new (&changed_) std::condition_variable;
    readers_arrived_ = readers_left_ = nested_readers_ = 0;
    commits_begun_ = commits_ended_ = writers_arrived_ = writers_left_ = 0;
    for (const Guard* guard = Guard::innermost(); guard != nullptr; guard = guard->outer_) {
        if (&guard->lock_ == this) {
            readers_arrived_ += guard->kind_ == Guard::Kind::queued_read;
            nested_readers_ += guard->kind_ == Guard::Kind::nested_read;
            writers_arrived_ += guard->kind_ == Guard::Kind::write;
            commits_begun_ += guard->kind_ == Guard::Kind::commit;
        }
    }
    torn_ = torn_ || (changing_ && commits_begun_ == 0);
}

// A reader waits for the commit that began before it, and a commit for the readers before it. One
// that is inside a call already goes ahead of a commit that waits, perhaps for that very call.
IndexLock::Reading::Reading(IndexLock& lock) : Guard(lock, Kind::covered_read) {
    lock.check_whole();
    if (outer_ == nullptr) {
        kind_ = Kind::queued_read;
        std::unique_lock<std::mutex> guard(lock.mutex_);
        lock.readers_arrived_++;
        const uint64_t earlier = lock.commits_begun_;
        lock.changed_.wait(guard, [&] { return lock.commits_ended_ >= earlier; });
    } else if (!lock.held_here()) {
        kind_ = Kind::nested_read;
        std::unique_lock<std::mutex> guard(lock.mutex_);
        lock.changed_.wait(guard, [&] { return !lock.changing_; });
        lock.nested_readers_++;
    }
    innermost() = this;
}

IndexLock::Reading::~Reading() {
    innermost() = outer_;
    if (kind_ == Kind::covered_read) {
        return;
    }
    const std::lock_guard<std::mutex> guard(lock_.mutex_);
    lock_.readers_left_ += kind_ == Kind::queued_read;
    lock_.nested_readers_ -= kind_ == Kind::nested_read;
    if (lock_.commits_begun_ != lock_.commits_ended_) {
        lock_.changed_.notify_all();
    }
}

IndexLock::Committing::Committing(IndexLock& lock) : Guard(lock, Kind::commit) {
    std::unique_lock<std::mutex> guard(lock.mutex_);
    lock.commits_begun_++;
    const uint64_t earlier = lock.readers_arrived_;
    lock.changed_.wait(
            guard, [&] { return lock.readers_left_ == earlier && lock.nested_readers_ == 0; });
    lock.changing_ = true;
    innermost() = this;
}

IndexLock::Committing::~Committing() {
    innermost() = outer_;
    const std::lock_guard<std::mutex> guard(lock_.mutex_);
    lock_.changing_ = false;
    lock_.commits_ended_++;
    lock_.changed_.notify_all();
}

IndexLock::Writing::Writing(IndexLock& lock) : Guard(lock, Kind::write) {
    lock.check_whole();
    if (lock.held_here()) {
        throw faiss::FaissException(
                "a TQ index cannot be changed or saved from inside one of its own calls");
    }
    std::unique_lock<std::mutex> guard(lock.mutex_);
    const uint64_t turn = lock.writers_arrived_++;
    lock.changed_.wait(guard, [&] { return lock.writers_left_ == turn; });
    innermost() = this;
}

IndexLock::Writing::~Writing() {
    // A list of guards ends them in any order, but all together: the outermost's `outer_` counts.
    for (const Guard* guard = innermost(); guard != nullptr; guard = guard->outer_) {
        if (guard == this) {
            innermost() = outer_;
            break;
        }
    }
    const std::lock_guard<std::mutex> guard(lock_.mutex_);
    lock_.writers_left_++;
    lock_.changed_.notify_all();
}

} // namespace faiss_tq
