"""What follows a commit: the index takes it in, and now and then becomes a checkpoint."""

import errno
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from sqlite3 import Connection
from typing import TypeVar

from faiss_tq._collection import checkpoints, log
from faiss_tq._collection import folder as folders
from faiss_tq._collection.background import Background
from faiss_tq._collection.database import Write
from faiss_tq._collection.errors import explain
from faiss_tq._collection.follower import Follower, Snapshot
from faiss_tq._collection.forks import ForkAware
from faiss_tq._collection.replica import Replica
from faiss_tq._indexes import IndexIVFTQ

# A checkpoint is due when the changes since the last reach this share of its entries. A small share
# keeps a reader's replay short, and a large one saves writing, which counts for more in a load.
_SHARE, _SHARE_IN_A_LOAD = 1 / 32, 1 / 10
# A load is on for so many seconds after a commit of so many changes.
_LOAD_SECONDS, _LOAD_CHANGES = 2.0, 256
_RETRY_SECONDS = 10.0
# The runs of the log, or the pages, that one commit of the clean-up frees.
_PRUNED_RUNS, _VACUUMED_PAGES = 4, 2048

_Result = TypeVar("_Result")


class Writer(ForkAware):
    def __init__(self, follower: Follower, lock: folders.WriterLock) -> None:
        self.background = Background(self._work)
        self.inherited = False
        """Whether this is a forked child's copy, which may not write."""
        self.searched = False
        """Whether a search has come since the last commit. The next commit then goes to the index
        at once. Otherwise small commits gather, as the index takes many in less time each."""
        self._follower = follower
        self._database = follower.database
        self._lock = lock
        self._checkpointing = threading.Lock()
        self._load_ends = self._retry_at = 0.0
        self._failure: str | None = None
        self.watch_forks()

    def after_fork_in_child(self) -> None:
        self.inherited = True
        self._lock.disown()

    def recover(self) -> None:
        """Finish what a killed writer left."""
        with suppress(OSError):  # A collection on a full disk still opens.
            self._clean_up()
        self.background.wake()

    def write(self, work: Callable[[Connection], _Result]) -> _Result:
        """Make a commit, or inside another a part of one.

        This is no `with` block, as Ctrl-C can come just where one would end, and leave it open.
        """
        write = Write()
        try:
            self.begin(write)
            with self._database.reading() as connection:
                result = work(connection)
            self.commit(write)
            return result
        except BaseException:
            self.abandon(write)
            raise

    def begin(self, write: Write) -> None:
        self.report_failure()
        self._database.begin(write)

    def commit(self, write: Write) -> None:
        if write.depth or self.inherited:
            self._database.commit(write)
            return
        try:
            last = log.read_state(write.connection).change
        except Exception as error:
            explain(error, self._database.path)
            raise
        count = last - self._follower.latest
        self._database.commit(write)
        if count > 0:
            try:
                self._committed(last, count)
            except BaseException:
                self._follower.end_own_snapshots()
                raise

    def abandon(self, write: Write) -> None:
        self._database.abandon(write)

    def checkpoint(self, prepare: Callable[[IndexIVFTQ], None] | None = None) -> None:
        """Save all commits so far. `prepare` may first change the index's settings."""
        if self._database.own_write():
            raise RuntimeError("a checkpoint holds only commits, so it cannot be made in a batch")
        self._database.write_lock.check_can_wait()
        try:
            with self._checkpointing:
                with self._follower.changing:
                    replica = self._follower.catch_up()
                    if prepare:
                        prepare(replica.index)
                    saved = replica.checkpoint
                    if prepare or replica.change > saved.change or saved.number == 0:
                        self._save(replica)
                    del replica
                    self._run_upkeep()
                self._clean_up()
                self._shrink()
        except BaseException:
            self._database.abandon_own()
            raise
        finally:
            self.background.wake()

    def finish(self) -> None:
        """Leave a folder that opens quickly. The commits are safe whether or not this succeeds."""
        try:
            if self._is_due(self._follower.latest):
                self.checkpoint()
            else:
                with self._checkpointing:
                    self._clean_up()
                    self._shrink()
            self._failure = None
        except (OSError, RuntimeError, MemoryError) as error:
            self._failure = str(error)

    def release(self) -> None:
        self._lock.release()

    def _committed(self, last: int, count: int) -> None:
        follower = self._follower
        follower.latest = max(follower.latest, last)
        searched, self.searched = self.searched, False
        if count >= _LOAD_CHANGES:
            self._load_ends = time.monotonic() + _LOAD_SECONDS
        elif searched and follower.backlog < _LOAD_CHANGES and not follower.changing.locked():
            # The commit is made, and must be reported so. The background meets any failure again.
            with suppress(Exception), Snapshot(follower) as snapshot:
                follower.keep_up(snapshot)
        if follower.backlog >= _LOAD_CHANGES or self._upkeep_is_due() or self._is_due(last):
            self.background.wake()
        # Writes must not outrun the index. Each is held back for at most twice the time that its
        # own changes take, so none waits for a checkpoint to end.
        if follower.backlog > follower.run_length:
            self.background.wait_until(
                lambda: follower.backlog <= follower.run_length,
                2 * count * follower.seconds_a_change,
            )

    def _is_due(self, change: int) -> bool:
        if (replica := self._follower.replica) is None:
            return False
        entries, run = replica.saved_entries, self._follower.run_length
        least = 2 * run  # So many changes are quick to replay, however small the index is.
        loading = time.monotonic() < self._load_ends or self._follower.backlog > least
        enough = _SHARE * entries
        if loading and not self.background.stopped:
            enough = max(_SHARE_IN_A_LOAD * entries, min(entries / 2, 16 * run))
        return change - replica.checkpoint.change >= max(least, enough)

    def _upkeep_is_due(self) -> bool:
        replica = self._follower.replica
        return replica is not None and replica.without_upkeep >= self._follower.run_length

    def _run_upkeep(self) -> None:
        if replica := self._follower.replica:
            replica.run_upkeep()

    def _work(self) -> float | None:
        follower = self._follower
        try:
            if time.monotonic() >= self._retry_at and self._checkpoint_if_due():
                return 0
            with follower.changing:
                if follower.step(upkeep=True):
                    return 0
                if self._upkeep_is_due():
                    self._run_upkeep()
                    return 0
        except Exception as error:
            if not self.background.stopped:
                self._failure = str(error)
            self._retry_at = time.monotonic() + _RETRY_SECONDS
            return _RETRY_SECONDS
        if follower.backlog:
            return 0.002  # A search has pinned an earlier commit.
        rest = max(self._load_ends, self._retry_at) - time.monotonic()
        return rest if rest > 0 else 0 if self._is_due(follower.latest) else None

    def _checkpoint_if_due(self) -> bool:
        with self._checkpointing:
            with self._follower.changing:
                replica = self._follower.replica
                if replica is None or not self._is_due(replica.change):
                    return False
                self._save(replica)
                del replica  # Its memory goes before the new one builds its table of ids.
                self._run_upkeep()
            self._clean_up()
        return True

    def _save(self, replica: Replica) -> None:
        """The caller holds `changing`. Commits go on meanwhile, and wait in the log."""
        folder, follower = self._database.folder, self._follower
        self._database.file.check_in_place()
        # Saving damaged codes again would give them valid checksums.
        checkpoints.check(folder, replica.checkpoint)
        replica.run_upkeep()
        with self._database.reading() as connection:
            changed = log.touched(connection, replica.checkpoint.change, replica.change)
        packed = checkpoints.pack_changed(replica.checkpoint.change, changed)
        number = max([replica.checkpoint.number, *folders.checkpoint_numbers(folder)]) + 1
        in_doubt = False
        try:
            saved = follower.load(checkpoints.save(folder, replica.index, number, replica.change))
            with self._turn_to_write(), follower.moving:
                in_doubt = True
                with self._database.updating() as connection:
                    checkpoints.record(connection, saved.checkpoint, packed)
                follower.move_to(saved)
        except BaseException as error:
            # A commit whose sync failed may yet be found after a crash, and would need its file.
            if not in_doubt or getattr(error, "errno", None) == errno.ENOSPC:
                with suppress(OSError):
                    folders.checkpoint_path(folder, number).unlink()
            raise

    def _clean_up(self) -> None:
        """Remove what the checkpoint replaces, in short commits between the user's."""
        self._database.file.check_in_place()
        with self._database.reading() as connection:
            checkpoint = checkpoints.read(connection)
        if leftovers := folders.leftovers(self._database.folder, checkpoint.number):
            # A writer may have died between a commit and its sync, which this commit makes up for.
            with self._turn_to_write(), self._database.updating() as connection:
                (version,) = connection.execute("PRAGMA user_version").fetchone()
                connection.execute(f"PRAGMA user_version = {version:d}")
            for path in leftovers:
                path.unlink(missing_ok=True)
        most = _PRUNED_RUNS * self._follower.run_length
        while True:
            with self._turn_to_write(), self._database.updating() as connection:
                if not log.prune(connection, checkpoint.change, most):
                    return

    def _shrink(self) -> None:
        """Give the database's free pages back, which the log would otherwise fill again."""
        while True:
            with self._database.updating() as connection:
                (free,) = connection.execute("PRAGMA freelist_count").fetchone()
                (kind,) = connection.execute("PRAGMA auto_vacuum").fetchone()
                # Python steps a statement that has no columns only once, which frees one page.
                for _ in range(min(free, _VACUUMED_PAGES)):
                    connection.execute("PRAGMA incremental_vacuum(1)").close()
            if free <= _VACUUMED_PAGES or not kind:
                break
        self._database.empty_wal()

    @contextmanager
    def _turn_to_write(self) -> Iterator[None]:
        """Wait for an open batch. At exit one may never end, so the background can give up."""
        background, lock = self.background, self._database.write_lock
        with lock.held(lambda: background.stopped and background.is_this_thread) as is_held:
            if not is_held:
                raise RuntimeError("the collection is closing")
            yield

    def report_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure is not None:
            warnings.warn(
                f"a checkpoint of {self._database.folder} failed, and will be tried again. The "
                f"log keeps the commits, and opening gets slower. The cause: {failure}",
                RuntimeWarning,
                stacklevel=2,
            )
