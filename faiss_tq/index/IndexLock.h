#pragma once

#include <condition_variable>
#include <cstdint>

#include <faiss_tq/index/ForkSafeMutex.h>

namespace faiss_tq {

/** Lets many threads search an index while one changes it.
 *
 * A writer holds `Writing` for its whole call, which keeps out other writers only. It prepares
 * aside, and holds `Committing` just while it changes what searches read. Readers and commits take
 * turns in the order that they arrive, so neither starves.
 *
 * A callback, such as a selector, may read any index. In a forked child, the calls of other threads
 * are forgotten; if one was committing, every guard throws.
 */
class IndexLock {
 public:
    /// One of the guards that a thread is inside, innermost first.
    class Guard {
     public:
        Guard(const Guard&) = delete;
        /// This thread's. A thread that works for another's call takes on that one's.
        static const Guard*& innermost();

     protected:
        enum class Kind { queued_read, nested_read, covered_read, write, commit };

        Guard(IndexLock& lock, Kind kind) : lock_(lock), kind_(kind), outer_(innermost()) {}

        IndexLock& lock_;
        Kind kind_;
        const Guard* const outer_;

        friend IndexLock;
    };

    struct Reading : Guard {
        explicit Reading(IndexLock& lock);
        ~Reading();
    };

    struct Writing : Guard {
        /// Throws if this thread holds the lock already, as in a callback.
        explicit Writing(IndexLock& lock);
        ~Writing();
    };

    /// Only for a thread that holds `Writing`.
    struct Committing : Guard {
        explicit Committing(IndexLock& lock);
        ~Committing();
    };

 private:
    bool held_here() const;
    void check_whole() const;
    void forget_other_threads();

    std::condition_variable changed_;
    uint64_t readers_arrived_ = 0, readers_left_ = 0, nested_readers_ = 0;
    uint64_t commits_begun_ = 0, commits_ended_ = 0;
    uint64_t writers_arrived_ = 0, writers_left_ = 0;
    bool changing_ = false; ///< a commit has stopped waiting
    bool torn_ = false;     ///< by a fork
    ForkSafeMutex mutex_{[this] { forget_other_threads(); }};
};

} // namespace faiss_tq
