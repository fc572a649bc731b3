"""The SQLite database: its schema, and the writer's transactions."""

import ctypes
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from sqlite3 import Connection

from faiss_tq._collection import folder as folders
from faiss_tq._collection import log
from faiss_tq._collection.database_file import BUSY_MS, WAL_BYTES, DatabaseFile
from faiss_tq._collection.errors import Inconsistency, explain
from faiss_tq._collection.forks import ForkAware
from faiss_tq._collection.readers import Readers
from faiss_tq._collection.settings import Settings
from faiss_tq._collection.write_lock import Turn, WriteLock

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"TQco")
# `key` has no type, so SQLite keeps the integer 1 apart from the text "1".
_SCHEMA = f"""
PRAGMA synchronous = OFF;
PRAGMA auto_vacuum = INCREMENTAL;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE settings (d INTEGER, metric TEXT, factory TEXT, sum INTEGER);
CREATE TABLE state (change INTEGER, entries INTEGER, ids INTEGER, checkpoint INTEGER, sum INTEGER);
CREATE TABLE entries (id INTEGER PRIMARY KEY, key UNIQUE, sum INTEGER, metadata TEXT);
CREATE TABLE free (id INTEGER PRIMARY KEY);
CREATE TABLE log (change INTEGER PRIMARY KEY, sum INTEGER, ids BLOB, vectors BLOB);
CREATE TABLE checkpoint (change INTEGER, bytes INTEGER, sum INTEGER, changed BLOB);
INSERT INTO state DEFAULT VALUES;
INSERT INTO checkpoint VALUES (0, 0, 0, x'');
"""


def create(folder: Path, settings: Settings) -> None:
    """Make the database aside and move it in, so that a kill leaves a whole one or none."""
    draft = folder / f".{folders.DATABASE}.new"
    for name in draft.name, folders.DATABASE:
        for suffix in "", "-journal", "-wal", "-shm":
            (folder / (name + suffix)).unlink(missing_ok=True)
    try:
        with closing(sqlite3.connect(draft, isolation_level=None)) as connection:
            connection.executescript(_SCHEMA)
            settings.store(connection)
            log.write_state(connection, log.State(0, 0, 0, 0))
            connection.execute("PRAGMA journal_mode = WAL").fetchall()
    except sqlite3.Error as error:
        explain(error, draft)
        raise
    folders.sync(draft)
    draft.rename(folder / folders.DATABASE)
    folders.sync(folder)


def _has_scratch_folder() -> bool:
    """Whether SQLite finds a place for the file that lets a part of a batch fail alone."""
    places = *map(os.environ.get, ("SQLITE_TMPDIR", "TMPDIR")), "/var/tmp", "/usr/tmp", "/tmp", "."
    return any(place and os.access(place, os.W_OK | os.X_OK) for place in places)


class Write:
    """One transaction, or a part of another that can fail alone."""

    connection: Connection

    def __init__(self) -> None:
        self.turn = Turn()
        self.depth = 0
        """The count of the writes that it lies in."""
        self.holder: Turn | None = None
        """While it is open, the turn that has the lock."""


class Database(ForkAware):
    """Any thread may read at any time. Writers take turns."""

    def __init__(self, folder: Path) -> None:
        self.file = DatabaseFile(folder)
        self.folder, self.path = folder, self.file.path
        self.readers = Readers(self.file)
        self.write_lock = WriteLock()
        self.rollbacks = 0
        """A count that grows whenever changes are taken back, whose numbers then come again."""
        self._wal_limit = WAL_BYTES
        self._writer: Connection | None = None
        self._open_writes = 0
        self._writers_wal: os.stat_result | None = None
        self._turn_for_fork: Turn | None = None
        self.watch_forks()

    def load_settings(self) -> Settings:
        with self.reading() as connection:
            if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise Inconsistency("it is not the database of a collection")
            version = connection.execute("PRAGMA user_version").fetchone()[0]
            if version != FORMAT_VERSION:
                raise RuntimeError(
                    f"the collection {self.folder} has format version {version}, and this release "
                    f"reads version {FORMAT_VERSION}; upgrade faiss-tq"
                )
            return Settings.load(connection)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """Read the last commit, or on a thread that has a write open, what that has made of it."""
        try:
            if own := self.own_write():
                yield own
            else:
                reader = self.readers.begin()
                try:
                    yield reader
                finally:
                    self.readers.give_back(reader)
        except Exception as error:
            explain(error, self.path)
            raise

    def own_write(self) -> Connection | None:
        """The connection of the transaction that the caller has open, if it has one."""
        return self._writer if self._open_writes and self.write_lock.is_mine() else None

    def begin(self, write: Write) -> None:
        """`commit` must follow, and after any exception in or between the two, `abandon`."""
        self.write_lock.check_can_wait()
        self.write_lock.acquire(write.turn)
        write.connection = connection = self._write_connection()
        write.depth = depth = self._open_writes
        if depth:
            self._step(connection, f"SAVEPOINT part{depth}", True)
        write.holder, self._open_writes = self.write_lock.holder, depth + 1
        if not depth:
            self._wal_size()
            self._step(connection, "BEGIN IMMEDIATE", False)

    def commit(self, write: Write) -> None:
        """A write that lies in no other is on disk when this returns."""
        self.file.check_usable()
        if not self._is_open(write):
            raise RuntimeError("the batch around this one has already ended")
        if write.depth:
            # Ctrl-C between these two leaves a spare savepoint, which the next of its name hides.
            write.holder, self._open_writes = None, write.depth
            self._step(write.connection, f"RELEASE part{write.depth}", True)
        else:
            self._step(write.connection, "COMMIT", True)
            write.holder, self._open_writes = None, 0
            self._bound_wal(write.connection)
        self.write_lock.release(write.turn)

    def abandon(self, write: Write) -> None:
        """Take back what is left of a write, wherever it was cut short. It may be called again."""
        try:
            if self._is_open(write):
                self.rollbacks += 1
                write.holder, self._open_writes = None, write.depth
                if not write.depth:
                    write.connection.rollback()
                elif write.connection.in_transaction:
                    self._step(write.connection, f"ROLLBACK TO part{write.depth}", True)
                    self._step(write.connection, f"RELEASE part{write.depth}", True)
        finally:
            self.write_lock.release(write.turn)

    def abandon_own(self) -> None:
        """End any turn of the caller's, and its write. Ctrl-C can skip the end of a `with`."""
        if (holder := self.write_lock.holder) and holder.is_mine():
            if self._writer is not None:
                self._open_writes = 0
                self._writer.rollback()
            self.write_lock.release(holder)

    @contextmanager
    def updating(self) -> Iterator[Connection]:
        """A write of statements of our own: SQLite's errors in it are about our database."""
        write = Write()
        try:
            self.begin(write)
            yield write.connection
            self.commit(write)
        except BaseException as error:
            self.abandon(write)
            explain(error, self.path)
            raise

    def empty_wal(self) -> None:
        """Move all commits into the database's own file, unless a reader still needs the WAL."""
        with self.write_lock.held(), suppress(sqlite3.Error):
            self._restart_wal(self._write_connection(), "TRUNCATE")

    def close(self) -> None:
        with self.write_lock.held(), self.readers.lock:
            self.file.close()
            self._close_writer()
            self.readers.close_all()

    # SQLite keeps a process's file locks in global memory. A child would inherit that record
    # without the locks, so no connection stays open across a fork.

    def before_fork(self) -> None:
        turn, deadline = Turn(), time.monotonic() + 1
        locked = self.write_lock.acquire(turn, lambda: time.monotonic() > deadline)
        self.readers.lock.acquire()
        self._turn_for_fork = turn
        if locked and not self._open_writes:
            self._close_writer()
        self.readers.close_all()

    def after_fork_in_parent(self) -> None:
        turn, self._turn_for_fork = self._turn_for_fork, None
        self.readers.lock.release()
        if turn:
            self.write_lock.release(turn)

    def after_fork_in_child(self) -> None:
        self.readers.lock.release()
        self.write_lock = WriteLock()
        if self._writer is not None:
            # Closing it, even at exit, would roll the parent's write back in shared memory.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._writer))
            self._writer, self._open_writes = None, 0
            self.file.forbid_in_this_process()

    def _is_open(self, write: Write) -> bool:
        return write.holder is not None and write.holder is self.write_lock.holder

    def _step(self, connection: Connection, statement: str, inside: bool) -> None:
        self.file.check_usable()
        if inside and not connection.in_transaction:
            raise RuntimeError("an earlier error rolled this batch back; none of it is stored")
        try:
            connection.execute(statement)
        except sqlite3.Error as error:
            explain(error, self.path)
            raise

    def _write_connection(self) -> Connection:
        self.file.check_usable()
        if self._writer is None:
            with ExitStack() as undo:
                connection = undo.enter_context(closing(self.file.connect("mode=rw", Connection)))
                # A backup by VACUUM INTO has lost the mode.
                self._step(connection, "PRAGMA journal_mode = WAL", False)
                self._step(connection, "PRAGMA user_version", False)  # A read makes the WAL's file.
                if not _has_scratch_folder():
                    self._step(connection, "PRAGMA temp_store = MEMORY", False)
                self._writers_wal = self.file.wal.stat()
                undo.pop_all()
            self._writer = connection
        return self._writer

    def _wal_size(self) -> int:
        """Raises if commits go to a file that is no longer in the folder."""
        with suppress(FileNotFoundError):
            status = os.stat(self.file.wal)
            if self._writers_wal and os.path.samestat(status, self._writers_wal):
                return status.st_size
        self.file.check_in_place()
        raise RuntimeError(
            f"{self.file.wal} was removed while the collection was open, so this write is not "
            "safe; open the collection again. SQLite does that after the writer's own process has "
            "opened the database as a plain file."
        )

    def _bound_wal(self, connection: Connection) -> None:
        """Reads that always overlap keep SQLite from reusing the WAL, so wait briefly for them."""
        size = self._wal_size()
        with suppress(sqlite3.Error):  # The commit is made, and must be reported so.
            if size <= WAL_BYTES:
                self._wal_limit = WAL_BYTES
            elif size > self._wal_limit and not self._restart_wal(connection, "RESTART"):
                self._wal_limit = size + WAL_BYTES // 2

    def _restart_wal(self, connection: Connection, mode: str) -> bool:
        connection.execute("PRAGMA busy_timeout = 100").fetchall()
        try:
            return not connection.execute(f"PRAGMA wal_checkpoint({mode})").fetchall()[0][0]
        finally:
            connection.execute(f"PRAGMA busy_timeout = {BUSY_MS}").fetchall()

    def _close_writer(self) -> None:
        """SQLite deletes the WAL's files if a writer closes last. A reader that may not write to
        the folder needs them, so a reader closes last."""
        if self._writer is not None:
            with suppress(OSError, RuntimeError), closing(self.file.connect("mode=ro", Connection)):
                self._writer.close()
            self._writer.close()
            self._writer = None
