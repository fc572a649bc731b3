"""The thread that does a collection's long work, so that no search or write waits for all of it."""

import threading
from collections.abc import Callable

import faiss

from faiss_tq._collection.forks import ForkAware


class Background(ForkAware):
    """Calls `work` until that returns None. A number is the seconds to rest before the next call.

    The thread exists only while there is work.
    """

    def __init__(self, work: Callable[[], float | None]) -> None:
        self._work = work
        self.stopped = False
        self.after_fork_in_child()
        self.watch_forks()

    def after_fork_in_child(self) -> None:
        # `with` on a Condition runs Python code, in which Ctrl-C would leave it locked.
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._thread: threading.Thread | None = None
        self._woken = False

    @property
    def is_this_thread(self) -> bool:
        return self._thread is threading.current_thread()

    def wake(self) -> None:
        with self._lock:
            self._woken = True
            self._changed.notify_all()
            if self._thread is None and not self.stopped:
                thread = threading.Thread(
                    target=self._run,
                    args=[faiss.omp_get_max_threads()],
                    name="faiss-tq collection",
                    daemon=True,
                )
                try:
                    thread.start()
                except RuntimeError:  # There are no threads to be had. The next call tries again.
                    return
                self._thread = thread

    def wait_until(self, done: Callable[[], bool], seconds: float) -> None:
        with self._lock:
            self._changed.wait_for(lambda: done() or self._thread is None, seconds)

    def stop(self) -> None:
        """Wait for the call of `work` that is under way, and make no more."""
        with self._lock:
            self.stopped = True
            self._changed.notify_all()
            thread = self._thread
        if thread is not None:
            thread.join()

    def _run(self, threads: int) -> None:
        faiss.omp_set_num_threads(threads)  # OpenMP keeps this setting for each thread.
        rest: float | None = 0
        try:
            while self._goes_on(rest):
                rest = self._work()
        except BaseException:
            with self._lock:
                self._thread = None
            raise

    def _goes_on(self, rest: float | None) -> bool:
        with self._lock:
            self._changed.notify_all()
            if rest:
                self._changed.wait_for(lambda: self._woken or self.stopped, rest)
            if self.stopped or (rest is None and not self._woken):
                self._thread = None
                return False
            self._woken = False
            return True
