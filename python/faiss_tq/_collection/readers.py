"""The connections that threads borrow to read the database."""

import errno
import threading
import time
from contextlib import suppress
from sqlite3 import Connection

from faiss_tq._collection.database_file import BUSY_MS, DatabaseFile
from faiss_tq._collection.errors import explain


class Reader(Connection):
    thread = 0
    """The thread that has borrowed it; 0 while it is idle, and -1 once it is closed."""


class _Immutable(Reader):
    """A connection to a copy that has no WAL file, in a folder where we cannot make one."""


class Readers:
    """A pool that grows to the most connections that were ever in use at once."""

    def __init__(self, file: DatabaseFile) -> None:
        self.lock = threading.Lock()
        """While it is held, no connection is lent."""
        self._file = file
        self._all: list[Reader] = []

    def borrow(self) -> Reader:
        """Return a connection to read with, until `give_back`."""
        file, thread = self._file, threading.get_ident()
        file.check_usable()
        file.check_in_place()
        with self.lock:
            file.check_usable()
            for reader in self._all.copy():
                if not reader.thread:
                    reader.thread = thread
                    if type(reader) is not _Immutable or not file.wal.exists():
                        return reader
                    self._discard(reader)  # A writer has come.
            reader = self._connect()
            reader.thread = thread
            self._all.append(reader)
            return reader

    def begin(self) -> Reader:
        """The same, and all of its statements see one commit."""
        reader = self.borrow()
        try:
            reader.execute("BEGIN")
        except BaseException as error:
            self.give_back(reader, error)
            raise
        return reader

    def give_back(self, reader: Reader, error: BaseException | None = None) -> None:
        """It also explains the error that ended the read, if that is the database's."""
        if reader.thread > 0:
            try:
                reader.rollback()
            finally:
                reader.thread = 0
        if error is not None:
            explain(error, self._file.path)

    def close_own(self) -> None:
        """Close the connections that Ctrl-C has kept this thread from giving back."""
        for reader in self._all.copy():
            if reader.thread == threading.get_ident():
                self._discard(reader)

    def close_all(self) -> None:
        """Wait for other threads' reads, though not without end. The caller holds `lock`."""
        deadline, idle = time.monotonic() + BUSY_MS / 1000, (0, -1, threading.get_ident())
        for reader in self._all.copy():
            while reader.thread not in idle and time.monotonic() < deadline:
                time.sleep(0.001)
            if reader.thread in idle:
                self._discard(reader)
        self._all = []

    def _connect(self) -> Reader:
        file = self._file
        try:
            return file.connect("mode=ro", Reader)
        except PermissionError:
            if file.wal.exists() and not file.path.with_suffix(".sqlite-shm").exists():
                cause = "SQLite cannot read the WAL without the -shm file, or make that file"
                raise PermissionError(errno.EACCES, cause, str(file.wal)) from None
            if file.wal.exists():
                raise
            return file.connect("immutable=1", _Immutable)

    def _discard(self, reader: Reader) -> None:
        reader.thread = -1
        with suppress(ValueError):
            self._all.remove(reader)
        reader.close()
