"""The SQLite database: its schema, the readers' connections and the writer's transactions."""

import ctypes
import errno
import os
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from sqlite3 import Connection
from typing import TypeVar

from faiss_tq._collection import folder as folders
from faiss_tq._collection import log
from faiss_tq._collection.errors import Inconsistency, explain
from faiss_tq._collection.forks import ForkAware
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
_BUSY_MS = 30_000
_WAL_BYTES = 32 << 20

_Kind = TypeVar("_Kind", bound=Connection)

# The databases that had a write open when this process was forked.
_unusable: set[Path] = set()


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


class Reader(Connection):
    thread = 0
    """The thread that has borrowed it; 0 while it is idle, and -1 once it is closed."""


class _Immutable(Reader):
    """A connection to a copy that has no WAL file, in a folder where we cannot make one."""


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
    """Any thread may borrow a connection to read, one at a time. Writers take turns."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.path = folder / folders.DATABASE
        self.closed = False
        self.write_lock = WriteLock()
        self.rollbacks = 0
        """A count that grows whenever changes are taken back, whose numbers then come again."""
        self._wal = folder / f"{folders.DATABASE}-wal"
        self._wal_limit = _WAL_BYTES
        self._writer: Connection | None = None
        self._open_writes = 0
        self._writers_wal: os.stat_result | None = None
        self._pool_lock = threading.Lock()
        self._readers: list[Reader] = []
        self._turn_for_fork: Turn | None = None
        if not folders.is_collection(folder):
            raise FileNotFoundError(errno.ENOENT, "there is no collection at", str(folder))
        if not self.path.exists():
            name = folders.checkpoint_path(folder, min(folders.checkpoint_numbers(folder))).name
            raise RuntimeError(
                f"{folder} is damaged: it has the checkpoint {name}, but {folders.DATABASE} is "
                "missing. Restore it from a backup, or if it never was a collection, use another."
            )
        self._name, self._identity = os.fsencode(self.path), self.path.stat()
        self.watch_forks()

    def check_in_place(self) -> None:
        """Raises if the folder's files are no longer those that were opened."""
        try:
            if os.path.samestat(os.stat(self._name), self._identity):
                return
        except FileNotFoundError:
            pass
        raise RuntimeError(
            f"the collection {self.folder} was removed or replaced while it was open; open it again"
        )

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

    def borrow(self) -> Reader:
        """Return a connection to read with, until `end_read`."""
        self._check_usable()
        self.check_in_place()
        with self._pool_lock:
            self._check_usable()
            thread = threading.get_ident()
            for reader in self._readers.copy():
                if not reader.thread:
                    reader.thread = thread
                    if type(reader) is not _Immutable or not self._wal.exists():
                        return reader
                    self._discard(reader)  # A writer has come.
            reader = self._connect_reader()
            reader.thread = thread
            self._readers.append(reader)
            return reader

    def begin_read(self) -> Reader:
        """The same, and all of its statements see one commit."""
        connection = self.borrow()
        try:
            connection.execute("BEGIN")
        except BaseException as error:
            self.end_read(connection, error)
            raise
        return connection

    def end_read(self, reader: Reader, error: BaseException | None) -> None:
        if reader.thread > 0:
            try:
                reader.rollback()
            finally:
                reader.thread = 0
        if error is not None:
            explain(error, self.path)

    def end_own_reads(self) -> None:
        """Close the connections that Ctrl-C has kept this thread from giving back."""
        for reader in self._readers.copy():
            if reader.thread == threading.get_ident():
                self._discard(reader)

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """Read the last commit, or on a thread that has a write open, what that has made of it."""
        try:
            if own := self.own_write():
                yield own
            else:
                reader = self.begin_read()
                try:
                    yield reader
                finally:
                    self.end_read(reader, None)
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
        self._check_usable()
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
        self.write_lock.check_can_wait()
        with self.write_lock.held(), self._pool_lock:
            self.closed = True
            self._close_writer()
            self._close_readers()

    # SQLite keeps a process's file locks in global memory. A child would inherit that record
    # without the locks, so no connection stays open across a fork.

    def before_fork(self) -> None:
        turn, deadline = Turn(), time.monotonic() + 1
        locked = self.write_lock.acquire(turn, lambda: time.monotonic() > deadline)
        self._pool_lock.acquire()
        self._turn_for_fork = turn
        if locked and not self._open_writes:
            self._close_writer()
        self._close_readers()

    def after_fork_in_parent(self) -> None:
        turn, self._turn_for_fork = self._turn_for_fork, None
        self._pool_lock.release()
        if turn:
            self.write_lock.release(turn)

    def after_fork_in_child(self) -> None:
        self._pool_lock.release()
        self.write_lock = WriteLock()
        if self._writer is not None:
            # Closing it, even at exit, would roll the parent's write back in shared memory.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(self._writer))
            self._writer, self._open_writes = None, 0
            _unusable.add(self.path)

    def _check_usable(self) -> None:
        if self.closed:
            raise ValueError(f"the collection {self.folder} is closed")
        if _unusable and self.path in _unusable:
            raise RuntimeError(
                f"this process was forked during a write to {self.folder}, so SQLite cannot open "
                'it here; fork outside batch(), or use the "spawn" start method'
            )

    def _is_open(self, write: Write) -> bool:
        return write.holder is not None and write.holder is self.write_lock.holder

    def _step(self, connection: Connection, statement: str, inside: bool) -> None:
        self._check_usable()
        if inside and not connection.in_transaction:
            raise RuntimeError("an earlier error rolled this batch back; none of it is stored")
        try:
            connection.execute(statement)
        except sqlite3.Error as error:
            explain(error, self.path)
            raise

    def _connect(self, options: str, kind: type[_Kind]) -> _Kind:
        self.check_in_place()
        connection = None
        try:
            connection = sqlite3.connect(
                f"{self.path.as_uri()}?{options}",
                timeout=_BUSY_MS / 1000,
                isolation_level=None,
                check_same_thread=False,
                factory=kind,
                uri=True,
            )
            # The last statement reads the file, which opens the WAL and finds a damaged schema.
            connection.executescript(
                f"""PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;
                PRAGMA cell_size_check = ON; PRAGMA journal_size_limit = {_WAL_BYTES // 4};
                SELECT count(*) FROM sqlite_master;"""
            )
            return connection
        except Exception as error:
            if connection is not None:
                connection.close()
            explain(error, self.path)
            raise

    def _connect_reader(self) -> Reader:
        try:
            return self._connect("mode=ro", Reader)
        except PermissionError:
            if self._wal.exists() and not self.path.with_suffix(".sqlite-shm").exists():
                cause = "SQLite cannot read the WAL without the -shm file, or make that file"
                raise PermissionError(errno.EACCES, cause, str(self._wal)) from None
            if self._wal.exists():
                raise
            return self._connect("immutable=1", _Immutable)

    def _write_connection(self) -> Connection:
        self._check_usable()
        if self._writer is None:
            with ExitStack() as undo:
                connection = undo.enter_context(closing(self._connect("mode=rw", Connection)))
                # A backup by VACUUM INTO has lost the mode.
                self._step(connection, "PRAGMA journal_mode = WAL", False)
                self._step(connection, "PRAGMA user_version", False)  # A read makes the WAL's file.
                if not _has_scratch_folder():
                    self._step(connection, "PRAGMA temp_store = MEMORY", False)
                self._writers_wal = self._wal.stat()
                undo.pop_all()
            self._writer = connection
        return self._writer

    def _wal_size(self) -> int:
        """Raises if commits go to a file that is no longer in the folder."""
        with suppress(FileNotFoundError):
            status = os.stat(self._wal)
            if self._writers_wal and os.path.samestat(status, self._writers_wal):
                return status.st_size
        self.check_in_place()
        raise RuntimeError(
            f"{self._wal} was removed while the collection was open, so this write is not safe; "
            "open the collection again. SQLite does that after the writer's own process has opened "
            "the database as a plain file."
        )

    def _bound_wal(self, connection: Connection) -> None:
        """Reads that always overlap keep SQLite from reusing the WAL, so wait briefly for them."""
        size = self._wal_size()
        with suppress(sqlite3.Error):  # The commit is made, and must be reported so.
            if size <= _WAL_BYTES:
                self._wal_limit = _WAL_BYTES
            elif size > self._wal_limit and not self._restart_wal(connection, "RESTART"):
                self._wal_limit = size + _WAL_BYTES // 2

    def _restart_wal(self, connection: Connection, mode: str) -> bool:
        connection.execute("PRAGMA busy_timeout = 100").fetchall()
        try:
            return not connection.execute(f"PRAGMA wal_checkpoint({mode})").fetchall()[0][0]
        finally:
            connection.execute(f"PRAGMA busy_timeout = {_BUSY_MS}").fetchall()

    def _close_writer(self) -> None:
        """SQLite deletes the WAL's files if a writer closes last. A reader that may not write to
        the folder needs them, so a reader closes last."""
        if self._writer is not None:
            with suppress(OSError, RuntimeError), closing(self._connect("mode=ro", Reader)):
                self._writer.close()
            self._writer.close()
            self._writer = None

    def _close_readers(self) -> None:
        """Wait for other threads' reads, though not without end."""
        deadline, idle = time.monotonic() + _BUSY_MS / 1000, (0, -1, threading.get_ident())
        for reader in self._readers.copy():
            while reader.thread not in idle and time.monotonic() < deadline:
                time.sleep(0.001)
            if reader.thread in idle:
                self._discard(reader)
        self._readers = []

    def _discard(self, reader: Reader) -> None:
        reader.thread = -1
        with suppress(ValueError):
            self._readers.remove(reader)
        reader.close()
