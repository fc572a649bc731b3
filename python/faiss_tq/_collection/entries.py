"""The table of keys and metadata. An entry's id is also its vector's id in the index.

A key keeps its id, and a removed key's id goes to a later one. Ids thus stay dense under endless
turnover, and so do the columns and bitmaps that they number.
"""

import functools
import json
import zlib
from collections.abc import Iterator, Sequence
from sqlite3 import Connection
from typing import Any

import numpy as np

from faiss_tq._collection import log
from faiss_tq._collection.arguments import Key, Metadata, Vectors
from faiss_tq._collection.errors import Inconsistency

Row = tuple[int, Key, int, str]
"""The id, the key, their checksum, and the metadata as JSON."""

_AT_ONCE = 500
_from_json = json.JSONDecoder().raw_decode


def _sum(id: int, key: Key, text: str) -> int:
    return zlib.crc32(f"{id} {'s' if type(key) is str else 'i'}{key} {text}".encode())


def _where_in(connection: Connection, statement: str, values: Sequence[Key]) -> list[Any]:
    rows = []
    for first in range(0, len(values), _AT_ONCE):
        part = values[first : first + _AT_ONCE]
        rows += connection.execute(f"{statement} IN (?{',?' * (len(part) - 1)})", part).fetchall()
    return rows


def _check(rows: Sequence[Row]) -> None:
    for id, key, crc, text in rows:
        if _sum(id, key, text) != crc:
            raise Inconsistency(f"the entry of the key {key!r} does not match its checksum")


def parsed(rows: Sequence[Row]) -> list[Metadata]:
    """Check some rows, and return a new dict for each."""
    _check(rows)
    objects: list[Metadata] = _from_json(f"[{','.join([row[3] for row in rows])}]")[0]
    return objects


def with_ids(connection: Connection, ids: Sequence[int]) -> list[Row]:
    return _where_in(connection, "SELECT * FROM entries WHERE id", ids)


@functools.cache
def _ids_at(count: int) -> str:
    # A join is quicker than IN, which first builds a table of its values.
    return (
        f"SELECT entries.* FROM (VALUES {','.join(['(?)'] * count)}) CROSS JOIN entries "
        "ON id = column1 WHERE (SELECT change = ? AND checkpoint = ? FROM state)"
    )


def with_ids_at(connection: Connection, ids: list[int], change: int, checkpoint: int) -> list[Row]:
    """The same in one statement, and as a rule in their order.

    It gives no rows unless the last commit is the one named.
    """
    return connection.execute(_ids_at(len(ids)), (*ids, change, checkpoint)).fetchall()


def with_keys(connection: Connection, keys: Sequence[Key]) -> list[Row]:
    return _where_in(connection, "SELECT * FROM entries WHERE key", keys)


def ids_of(connection: Connection, keys: Sequence[Key]) -> dict[Key, int]:
    """It reads whole rows, as a damaged index of keys would lead a write to another's entry."""
    ids: dict[Key, int] = {}
    for first in range(0, len(keys), _AT_ONCE):
        rows = with_keys(connection, keys[first : first + _AT_ONCE])
        _check(rows)
        ids.update((row[1], row[0]) for row in rows)
    return ids


def in_use(connection: Connection, ids: Sequence[int]) -> list[int]:
    return [row[0] for row in _where_in(connection, "SELECT id FROM entries WHERE id", ids)]


def scan(connection: Connection) -> Iterator[list[Row]]:
    """Yield all rows, some at a time."""
    last, query = -1, "SELECT * FROM entries WHERE id > ? ORDER BY id LIMIT 512"
    while rows := connection.execute(query, (last,)).fetchall():
        if rows[-1][0] <= last:
            raise Inconsistency("its entries are out of order")
        last = rows[-1][0]
        yield rows


def put(connection: Connection, keys: list[Key], texts: list[str], vectors: Vectors) -> None:
    """Store or replace the entries of distinct keys, and log their vectors."""
    state = log.read_state(connection)
    known = ids_of(connection, keys)
    count = len(keys) - len(known)
    free: list[int] = []
    if count and state.entries < state.ids:
        rows = connection.execute("SELECT id FROM free ORDER BY id LIMIT ?", (count,))
        free = [row[0] for row in rows.fetchall()]
        connection.execute("DELETE FROM free WHERE id <= ?", (max(free, default=-1),))
    end = state.ids + count - len(free)
    unused = iter([*free, *range(state.ids, end)])
    ids = [known[key] if key in known else next(unused) for key in keys]
    new, replaced = [], []
    for id, key, text in zip(ids, keys, texts, strict=True):
        if key in known:
            replaced.append((_sum(id, key, text), text, id))
        else:
            new.append((id, key, _sum(id, key, text), text))
    connection.executemany("UPDATE entries SET sum = ?, metadata = ? WHERE id = ?", replaced)
    connection.executemany("INSERT INTO entries VALUES (?, ?, ?, ?)", new)
    state = state._replace(entries=state.entries + count, ids=end)
    log.append(connection, state, np.array(ids, np.int64), vectors)


def remove(connection: Connection, ids: list[int], d: int) -> None:
    """Remove the entries of distinct ids that are in use, and log that."""
    state = log.read_state(connection)
    _where_in(connection, "DELETE FROM entries WHERE id", ids)
    connection.executemany("INSERT INTO free VALUES (?)", zip(ids))
    state = state._replace(entries=state.entries - len(ids))
    log.append(connection, state, np.array(ids, np.int64), np.empty((0, d), np.float32))
