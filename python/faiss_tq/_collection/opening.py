"""Opens a folder, or makes one, and owns all that must be closed again."""

import threading
import time
from contextlib import ExitStack
from operator import index as integer
from pathlib import Path

from faiss_tq._collection import database as databases
from faiss_tq._collection import folder as folders
from faiss_tq._collection.background import Background
from faiss_tq._collection.bitmaps import Bitmaps
from faiss_tq._collection.database import Database
from faiss_tq._collection.follower import Follower, Snapshot
from faiss_tq._collection.settings import Settings
from faiss_tq._collection.writer import Writer

DEFAULT_FACTORY = "IVFauto,TQ8"
# What opening has not replayed by then is left to the background.
_REPLAY_SECONDS = 0.4


class OpenFolder:
    """An argument that is None is taken from the folder."""

    def __init__(
        self, folder: Path, d: int | None, metric: str | None, factory: str | None, readonly: bool
    ) -> None:
        deadline = time.monotonic() + _REPLAY_SECONDS
        folders.check_name(folder)
        with ExitStack() as undo:
            lock = None
            if not readonly:
                lock = _lock_or_create(folder, d, metric, factory)
                undo.callback(lock.release)
            self.database = Database(folder)
            undo.callback(self.database.close)
            self.settings = self.database.load_settings()
            for name, given in ("d", d), ("metric", metric), ("factory", factory):
                if given is not None and given != (own := getattr(self.settings, name)):
                    raise ValueError(
                        f"{name} is {given!r}, but the collection {folder} has {own!r}; "
                        f"leave {name} out, or use another folder"
                    )
            self.follower = Follower(self.database, self.settings)
            self.bitmaps = Bitmaps(self.follower)
            with self.follower.changing:
                while self.follower.step(upkeep=False) and time.monotonic() < deadline:
                    pass
            self._replaying = Background(self._replay)
            self.writer = Writer(self.follower, lock) if lock else None
            if self.writer:
                self.writer.recover()
            elif self.follower.backlog:
                self._replaying.wake()
            undo.pop_all()

    @property
    def closed(self) -> bool:
        return self.database.file.closed

    def keep_up(self, snapshot: Snapshot) -> None:
        """Bring the index to a snapshot if that is quick, and otherwise have it brought there."""
        writer = self.writer if self.writer and not self.writer.inherited else None
        if writer:
            writer.searched = True
        if snapshot.replica.change < snapshot.committed_state.change:
            self.follower.keep_up(snapshot)
            if self.follower.backlog:
                (writer.background if writer else self._replaying).wake()

    def close(self) -> None:
        try:
            for background in self._backgrounds():
                background.stop()
            if self.writer and not self.writer.inherited:
                self.writer.finish()
        finally:
            self._release()

    def abandon(self) -> None:
        """Close a collection that is dropped, or still open at exit."""
        if any(background.is_this_thread for background in self._backgrounds()):
            threading.Thread(target=self.abandon).start()  # The garbage collector ran there.
            return
        for background in self._backgrounds():
            background.stop()
        # At exit, a batch may be open that will never end.
        with self.database.write_lock.held(give_up=lambda: True) as is_held:
            if is_held and not self.database.own_write():
                self.close()

    def _backgrounds(self) -> list[Background]:
        return [self._replaying, *([self.writer.background] if self.writer else [])]

    def _release(self) -> None:
        try:
            self.database.close()
        finally:
            self.follower.replica = None
            self.bitmaps.clear()
            if self.writer:
                self.writer.release()

    def _replay(self) -> float | None:
        try:
            with self.follower.changing:
                if self.follower.step(upkeep=False):
                    return 0
        except (OSError, RuntimeError, MemoryError):
            return None  # Searches read the same changes, and report what is wrong with them.
        return 0.002 if self.follower.backlog else None


def _lock_or_create(
    folder: Path, d: int | None, metric: str | None, factory: str | None
) -> folders.WriterLock:
    if folders.is_collection(folder):
        return folders.WriterLock(folder)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, and a collection is a folder")
    if d is None:
        raise ValueError(f"there is no collection at {folder}; to make one, pass d")
    if isinstance(d, bool) or not hasattr(d, "__index__"):
        raise TypeError(f"d is {d!r}; it must be an integer")
    settings = Settings(
        integer(d),
        "cosine" if metric is None else metric,
        DEFAULT_FACTORY if factory is None else factory,
    )
    settings.empty_index()
    folders.make(folder)
    lock = folders.WriterLock(folder)
    try:
        if not folders.is_collection(folder):
            databases.create(folder, settings)
    except BaseException:
        lock.release()
        raise
    return lock
