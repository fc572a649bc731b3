"""What a user is told when the folder, the disk or SQLite fails."""

import errno
import sqlite3
from pathlib import Path

_ERRNOS = {
    sqlite3.SQLITE_FULL: errno.ENOSPC,
    sqlite3.SQLITE_IOERR: errno.EIO,
    sqlite3.SQLITE_CANTOPEN: errno.EACCES,
    sqlite3.SQLITE_PERM: errno.EACCES,
    sqlite3.SQLITE_READONLY: errno.EACCES,
    sqlite3.SQLITE_BUSY: errno.EBUSY,
    sqlite3.SQLITE_LOCKED: errno.EBUSY,
    sqlite3.SQLITE_PROTOCOL: errno.EBUSY,
}


class Inconsistency(Exception):
    """The database holds what no commit wrote. `explain` adds the file's name."""


def damaged(file: Path, cause: object) -> RuntimeError:
    return RuntimeError(f"{file} is damaged: {cause}. Restore the collection from a backup.")


def explain(error: BaseException | None, database: Path) -> None:
    """Raise what an error of the database means to the user. Return if it is another kind."""
    if isinstance(error, sqlite3.DataError):
        raise ValueError(f"a value is too large for SQLite: {error}") from error
    if isinstance(error, sqlite3.DatabaseError | Inconsistency):
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if number := _ERRNOS.get(code):
            cause = str(error)
            if code == sqlite3.SQLITE_CANTOPEN:
                cause += ", for lack of a right or of file descriptors"
            raise OSError(number, cause, str(database)) from error
        raise damaged(database, error) from error
    # SQLite's message quotes the schema, and damage can make that invalid UTF-8.
    if isinstance(error, UnicodeDecodeError) and b"malformed database" in error.object:
        raise damaged(database, "its schema is malformed") from error
