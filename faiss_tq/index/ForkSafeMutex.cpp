#include <faiss_tq/index/ForkSafeMutex.h>

#include <pthread.h>

#include <new>
#include <utility>

namespace faiss_tq {

namespace {

// All of them, in a list that a fork finds whole.
std::mutex chain_mutex;
ForkSafeMutex* chain = nullptr;

} // namespace

ForkSafeMutex::ForkSafeMutex(std::function<void()> in_child) : in_child_(std::move(in_child)) {
    [[maybe_unused]] static const int registered = pthread_atfork(
            [] { chain_mutex.lock(); }, [] { chain_mutex.unlock(); }, after_fork_in_child);
    const std::lock_guard<std::mutex> guard(chain_mutex);
    next_ = std::exchange(chain, this);
    if (next_ != nullptr) {
        next_->previous_ = this;
    }
}

ForkSafeMutex::~ForkSafeMutex() {
    const std::lock_guard<std::mutex> guard(chain_mutex);
    (previous_ ? previous_->next_ : chain) = next_;
    if (next_ != nullptr) {
        next_->previous_ = previous_;
    }
}

void ForkSafeMutex::after_fork_in_child() {
    for (ForkSafeMutex* each = chain; each != nullptr; each = each->next_) {
        new (static_cast<std::mutex*>(each)) std::mutex;
        if (each->in_child_) {
            each->in_child_();
        }
    }
    chain_mutex.unlock();
}

} // namespace faiss_tq
