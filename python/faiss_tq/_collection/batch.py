"""A write that lasts for a `with` block."""

import weakref
from collections.abc import Callable
from functools import partial

from faiss_tq._collection.database import Write
from faiss_tq._collection.write_lock import Turn
from faiss_tq._collection.writer import Writer


class _Exit:
    """`Batch.__exit__`, as an object that only the `with` statement holds.

    Ctrl-C can come as any function begins, before a line of it has run. The batch would then stay
    open, and take in the thread's later writes. But this object dies, which takes the batch back.
    """

    def __get__(self, batch: "Batch | None", kind: type) -> Callable[..., None]:
        if batch is None:  # `ExitStack` asks the class.
            return Batch.end
        end = partial(batch.end)
        batch.depend_on(end)
        return end


class Batch:
    __exit__ = _Exit()

    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._write = Write()
        self._watches: list[weakref.finalize[..., object]] = []

    def depend_on(self, holder: object) -> None:
        """Take the batch back if it is still open when an object dies."""
        watch = weakref.finalize(holder, self._writer.abandon, self._write)
        watch.atexit = False
        self._watches.append(watch)

    def __enter__(self) -> None:
        if self._write.holder is not None:
            raise RuntimeError("this batch is open already; call batch() again for one inside it")
        try:
            self._write.turn = Turn()  # It may have been made on another thread.
            self.depend_on(self)
            self._writer.begin(self._write)
        except BaseException:
            self._writer.abandon(self._write)
            raise

    def end(self, kind: type | None, *error: object) -> None:
        try:
            # Python would swallow a Ctrl-C that came while they ran.
            while self._watches:
                self._watches.pop().detach()
            (self._writer.commit if kind is None else self._writer.abandon)(self._write)
        except BaseException:
            self._writer.abandon(self._write)
            raise
