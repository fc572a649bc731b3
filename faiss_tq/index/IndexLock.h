#pragma once

#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <thread>

namespace faiss_tq {

/** Lets many threads search an index while one changes it.
 *
 * A writer holds `Writing` for its whole call, which keeps out other writers only. It prepares
 * aside, and holds `Committing` just while it changes what searches read. Readers and commits take
 * turns in the order that they arrive, so neither starves. No guard is reentrant.
 */
class IndexLock {
 public:
    class Reading {
     public:
        explicit Reading(IndexLock& lock);
        Reading(const Reading&) = delete;
        ~Reading();

     private:
        IndexLock& lock_;
        const IndexLock* outer_;
    };

    class Writing {
     public:
        /// Throws if this thread holds the lock already, as in a callback.
        explicit Writing(IndexLock& lock);
        Writing(const Writing&) = delete;
        ~Writing();

     private:
        IndexLock& lock_;
    };

    /// Only for a thread that holds `Writing`.
    class Committing {
     public:
        explicit Committing(IndexLock& lock);
        Committing(const Committing&) = delete;
        ~Committing();

     private:
        IndexLock& lock_;
    };

 private:
    std::mutex mutex_;
    std::condition_variable changed_;
    uint64_t readers_arrived_ = 0, readers_left_ = 0;
    uint64_t commits_begun_ = 0, commits_ended_ = 0;
    uint64_t writers_arrived_ = 0, writers_left_ = 0;
    std::thread::id writer_;
};

} // namespace faiss_tq
