"""The database as a file: it makes connections, and knows when they may no longer be used."""

import errno
import os
import sqlite3
import weakref
from pathlib import Path
from sqlite3 import Connection
from typing import TypeVar

from faiss_tq._collection import folder as folders
from faiss_tq._collection.errors import explain

BUSY_MS = 30_000
WAL_BYTES = 32 << 20

_Kind = TypeVar("_Kind", bound=Connection)

# The databases that had a write open when this process was forked.
_unusable: set[Path] = set()


class DatabaseFile:
    def __init__(self, folder: Path) -> None:
        self.path = folder / folders.DATABASE
        self.wal = folder / f"{folders.DATABASE}-wal"
        self.closed = False
        if not folders.is_collection(folder):
            raise FileNotFoundError(errno.ENOENT, "there is no collection at", str(folder))
        if not self.path.exists():
            name = folders.checkpoint_path(folder, min(folders.checkpoint_numbers(folder))).name
            raise RuntimeError(
                f"{folder} is damaged: it has the checkpoint {name}, but {folders.DATABASE} is "
                "missing. Restore it from a backup, or if it never was a collection, use another."
            )
        # While no connection is open, as after a fork, this keeps a new file from getting the same
        # inode. Closing any other kind of descriptor would drop SQLite's locks.
        pin = os.open(self.path, os.O_PATH)
        self._unpin = weakref.finalize(self, os.close, pin)
        self._name, self.identity = os.fsencode(self.path), os.fstat(pin)

    def close(self) -> None:
        self.closed = True
        self._unpin()

    def check_in_place(self) -> None:
        """Raises if the folder's files are no longer those that were opened."""
        try:
            if os.path.samestat(os.stat(self._name), self.identity):
                return
        except FileNotFoundError:
            pass
        raise RuntimeError(
            f"the collection {self.path.parent} was removed or replaced while it was open; "
            "open it again"
        )

    def check_usable(self) -> None:
        if self.closed:
            raise ValueError(f"the collection {self.path.parent} is closed")
        if _unusable and self.path in _unusable:
            raise RuntimeError(
                f"this process was forked during a write to {self.path.parent}, so SQLite cannot "
                'open it here; fork outside batch(), or use the "spawn" start method'
            )

    def forbid_in_this_process(self) -> None:
        _unusable.add(self.path)

    def connect(self, options: str, kind: type[_Kind]) -> _Kind:
        self.check_in_place()
        connection = None
        try:
            connection = sqlite3.connect(
                f"{self.path.as_uri()}?{options}",
                timeout=BUSY_MS / 1000,
                isolation_level=None,
                check_same_thread=False,
                factory=kind,
                uri=True,
            )
            # The last statement reads the file, which opens the WAL and finds a damaged schema.
            connection.executescript(
                f"""PRAGMA synchronous = FULL; PRAGMA secure_delete = OFF;
                PRAGMA cell_size_check = ON; PRAGMA journal_size_limit = {WAL_BYTES // 4};
                SELECT count(*) FROM sqlite_master;"""
            )
            return connection
        except Exception as error:
            if connection is not None:
                connection.close()
            explain(error, self.path)
            raise
