#pragma once

#include <functional>
#include <mutex>

namespace faiss_tq {

/// A mutex that is free in a forked child, where the thread that held it does not exist.
class ForkSafeMutex : public std::mutex {
 public:
    /// `in_child` mends what the mutex guards. It runs in the child, before `fork` returns.
    explicit ForkSafeMutex(std::function<void()> in_child = nullptr);
    ~ForkSafeMutex();

 private:
    static void after_fork_in_child();

    const std::function<void()> in_child_;
    ForkSafeMutex *previous_ = nullptr, *next_ = nullptr;
};

} // namespace faiss_tq
