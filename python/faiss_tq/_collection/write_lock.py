"""Whose turn it is to write, among the threads and the asyncio tasks of the writer's process."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

# A waiter looks again after so long, in case Ctrl-C has cut short the call that was to wake it.
_WAIT_SECONDS = 0.1


def _current_task() -> object:
    asyncio = sys.modules.get("asyncio")
    try:
        return asyncio.current_task() if asyncio else None
    except RuntimeError:  # No event loop runs on this thread.
        return None


class Turn:
    """A place in the queue, for the thread or the task that makes it."""

    def __init__(self) -> None:
        self.thread = threading.get_ident()
        self.task = _current_task()
        self.bell = threading.Lock()
        self.bell.acquire()

    def is_mine(self) -> bool:
        return self.thread == threading.get_ident() and (
            self.task is None or self.task is _current_task()
        )


# Work that a holder hands to another thread, as `asyncio.to_thread` does, inherits this.
_turns: ContextVar[tuple[Turn, ...]] = ContextVar("faiss_tq_turns", default=())


class WriteLock:
    """A queue whose first turn holds the lock. The holder may take it again.

    The holder is a thread, or one task on it. With a plain `RLock`, the other tasks of an event
    loop would fall into an open batch, and lose their writes with its rollback.

    Each change is one operation on a list, so Ctrl-C leaves none half made.
    """

    def __init__(self) -> None:
        self._queue: list[Turn] = []

    @property
    def holder(self) -> Turn | None:
        return first[0] if (first := self._queue[:1]) else None

    def is_mine(self) -> bool:
        return (holder := self.holder) is not None and holder.is_mine()

    def check_can_wait(self) -> None:
        """Raise if the holder could not go on while the caller waits for it."""
        holder = self.holder
        if holder and not holder.is_mine():
            if holder.thread == threading.get_ident() or holder in _turns.get():
                raise RuntimeError(
                    "a batch is open that this write would wait for without end; do not await "
                    "inside batch(), or hand its writes to another thread"
                )

    def acquire(self, turn: Turn, give_up: Callable[[], bool] = lambda: False) -> bool:
        """Wait for a turn. Whatever comes of it, the caller must `release` that."""
        if self.is_mine():
            return True
        self._queue.append(turn)
        while self.holder is not turn:
            if give_up():
                return False
            turn.bell.acquire(timeout=_WAIT_SECONDS)
        # A turn that has ended has no thread.
        _turns.set((*(each for each in _turns.get() if each.thread), turn))
        return True

    def release(self, turn: Turn) -> None:
        """Any thread may call this, any number of times."""
        if turn in self._queue:
            self._queue.remove(turn)
            turn.thread = 0
            if holder := self.holder:
                with suppress(RuntimeError):  # It has been rung already.
                    holder.bell.release()

    @contextmanager
    def held(self, give_up: Callable[[], bool] = lambda: False) -> Iterator[bool]:
        turn = Turn()
        try:
            yield self.acquire(turn, give_up)
        finally:
            self.release(turn)
