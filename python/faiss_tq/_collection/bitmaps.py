"""Turns filters into bitmaps of ids, from columns that are mended after each commit."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from sqlite3 import Connection

import numpy as np
from numpy.typing import NDArray

from faiss_tq._collection import checkpoints, entries, log
from faiss_tq._collection.arguments import Ids, Metadata
from faiss_tq._collection.columns import Mask, Need, Table
from faiss_tq._collection.errors import Inconsistency
from faiss_tq._collection.filters import Filter
from faiss_tq._collection.follower import Follower, Snapshot
from faiss_tq._collection.forks import ForkAware

Bitmap = NDArray[np.uint8]
"""Bit i is set if id i passes. The bit of an id that is not in use means nothing."""

_KEPT_FILTERS, _KEPT_COLUMNS = 8, 64
_AT_ONCE = 4096
# Testing one candidate takes about as long as testing so many bytes of a whole column.
_BYTES_A_CANDIDATE = 256


def pack(mask: Mask) -> Bitmap:
    return np.packbits(mask, bitorder="little")


def unpack(bitmap: Bitmap, size: int) -> Mask:
    return np.unpackbits(bitmap, count=size, bitorder="little").view(bool)


def _with_bits(bitmap: Bitmap, ids: Ids) -> Bitmap:
    np.bitwise_or.at(bitmap, ids >> 3, (1 << (ids & 7)).astype(np.uint8))
    return bitmap


def _bitmap_of(filter: Filter, table: Table) -> Bitmap:
    ids, needs = filter.candidates(table), filter.needs()
    whole = sum(table.columns[need].cells.nbytes for need in needs)
    if ids is None or len(ids) * _BYTES_A_CANDIDATE > whole or not (few := table.at(ids, needs)):
        return pack(filter.test(table))
    return _with_bits(np.zeros(-(-table.size // 8), np.uint8), ids[filter.test(few)])


class _BatchColumns:
    """The entries that an open batch has written. They stay apart, as it may be rolled back."""

    def __init__(self, origin: tuple[int, int], needs: set[Need]) -> None:
        self.origin = origin
        """The commit that the batch follows, and the count of rollbacks."""
        self.table = Table(needs, 0)
        self._change = origin[0]
        self._written: Bitmap = np.zeros(0, np.uint8)

    def overrule(self, filter: Filter, snapshot: Snapshot, bitmap: Bitmap) -> None:
        """Set the bits of the ids that the batch has written."""
        state = snapshot.state
        ids = np.unique(log.touched(snapshot.connection, self._change, state.change))
        self.table.grow(state.ids)
        _read_again(snapshot.connection, ids, self.table, {})
        self._written = written = _with_bits(_resized(self._written, state.ids), ids)
        self._change = state.change
        part = bitmap[: len(written)]
        part ^= (part ^ pack(filter.test(self.table))) & written


class Bitmaps(ForkAware):
    """The columns of the fields that have been filtered on, and the bitmaps of frequent filters.

    They only move forward. So a thread takes `lock` before its snapshot, and holds it for as long
    as it calls `passing`. Before that it calls `prepare`, so that it holds the lock only briefly.
    """

    def __init__(self, follower: Follower) -> None:
        self._follower = follower
        self._database = follower.database
        self._preparing = threading.Lock()
        self.lock = threading.Lock()
        self._change = 0
        self.clear()
        self.watch_forks()

    def clear(self) -> None:
        self._table = Table((), 0)
        self._batch: _BatchColumns | None = None
        # Keeping a bitmap costs time at each commit, so a filter gets one only when it comes again.
        self._latest: dict[Filter, None] = {}
        self._kept: dict[Filter, Bitmap] = {}

    def after_fork_in_child(self) -> None:
        if self.lock.locked():
            self.clear()
        self.lock, self._preparing = threading.Lock(), threading.Lock()

    def prepare(self, needs: set[Need]) -> None:
        """Build the columns that are missing, while filters on the others go on."""
        if all(need in self._table.columns for need in needs):
            return
        with self._preparing:
            missing = {need for need in needs if need not in self._table.columns}
            if not missing:
                return
            with Snapshot(self._follower) as scanned:
                self._follower.pins.pop(scanned)  # The scan does not use the index.
                table = _scan(scanned.committed, missing, scanned.committed_state.ids)
            with self.lock, Snapshot(self._follower) as snapshot, self._cleared_on_failure():
                self._mend(snapshot)
                ids = _changed_ids(snapshot, scanned.committed_state.change)
                if ids is not None:
                    table.grow(snapshot.committed_state.ids)
                    _read_again(snapshot.committed, ids, table, {})
                    self._install(table, needs)

    @contextmanager
    def _cleared_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.clear()
            raise

    def snapshot(self, filter: Filter, stack: ExitStack) -> tuple[Snapshot, Bitmap]:
        """Take `lock`, a snapshot that ends with `stack`, and `passing` in it."""
        with self.lock:
            snapshot = stack.enter_context(Snapshot(self._follower))
            bitmap = self._in_commit(filter, snapshot)
        return snapshot, self._with_batch(filter, snapshot, bitmap)

    def passing(self, filter: Filter, snapshot: Snapshot) -> Bitmap:
        """Return a bitmap of the caller's own."""
        return self._with_batch(filter, snapshot, self._in_commit(filter, snapshot))

    def _in_commit(self, filter: Filter, snapshot: Snapshot) -> Bitmap:
        committed, state = snapshot.committed_state, snapshot.state
        with self._cleared_on_failure():
            self._mend(snapshot)
            bitmap = self._kept.get(filter)
            if bitmap is None:
                self._table.grow(committed.ids)
                needs = filter.needs()
                if missing := needs - self._table.columns.keys():  # Mending has dropped them.
                    self._install(_scan(snapshot.committed, missing, committed.ids), needs)
                bitmap = _bitmap_of(filter, self._table)
            self._remember(filter, bitmap)
            return _resized(bitmap, state.ids)

    def _with_batch(self, filter: Filter, snapshot: Snapshot, bitmap: Bitmap) -> Bitmap:
        """Only the thread that has a batch open gets to its columns, so this needs no lock."""
        change = snapshot.committed_state.change
        if snapshot.state.change > change:
            batch, self._batch = self._batch, None  # A failure below drops them.
            origin, needs = (change, self._database.rollbacks), filter.needs()
            if batch is None or batch.origin != origin:
                batch = _BatchColumns(origin, needs)
            elif not needs <= batch.table.columns.keys():
                batch = _BatchColumns(origin, needs | batch.table.columns.keys())
            batch.overrule(filter, snapshot, bitmap)
            self._batch = batch
        return bitmap

    def _remember(self, filter: Filter, bitmap: Bitmap) -> None:
        if filter in self._latest:
            del self._latest[filter]
            self._kept[filter] = bitmap
        self._latest[filter] = None
        if len(self._latest) > _KEPT_FILTERS:
            oldest = next(iter(self._latest))
            del self._latest[oldest]
            self._kept.pop(oldest, None)

    def _mend(self, snapshot: Snapshot) -> None:
        state = snapshot.committed_state
        if self._change == state.change:
            return
        self._batch = None
        ids = _changed_ids(snapshot, self._change) if self._table.columns else None
        if ids is None or len(ids) > state.ids // 4 + _AT_ONCE:
            self.clear()
        else:
            self._table.grow(state.ids)
            for filter, bitmap in self._kept.items():
                if 8 * len(bitmap) < state.ids:
                    self._kept[filter] = _resized(bitmap, state.ids + 4096)
            _read_again(snapshot.committed, ids, self._table, self._kept)
            if any(column.is_bloated() for column in self._table.columns.values()):
                self.clear()
        self._change = state.change

    def _install(self, table: Table, needs: set[Need]) -> None:
        """Take on a table's columns. If there are too many, only the needed ones stay."""
        columns = self._table.columns | table.columns
        if len(columns) > _KEPT_COLUMNS:
            self.clear()
            columns = {need: column for need, column in columns.items() if need in needs}
        self._table.columns = columns
        self._table.grow(table.size)


def _scan(connection: Connection, needs: set[Need], size: int) -> Table:
    table = Table(needs, size)
    for rows in entries.scan(connection):
        objects = entries.parsed(rows)
        table.put(np.array([row[0] for row in rows]), objects)
    return table


def _changed_ids(snapshot: Snapshot, after: int) -> Ids | None:
    """At least the ids that commits have changed since, or None if that is no longer known."""
    saved, state = snapshot.replica.checkpoint.change, snapshot.committed_state
    ids = np.unique(log.touched(snapshot.committed, max(after, saved), state.change))
    if len(ids) and not 0 <= ids[0] <= ids[-1] < state.ids:
        raise Inconsistency("its log has an id that is out of range")
    if after >= saved:
        return ids
    earlier = checkpoints.changed_ids(snapshot.committed, after)
    return None if earlier is None else np.union1d(earlier, ids)


def _resized(bitmap: Bitmap, bits: int) -> Bitmap:
    copy = np.zeros(max(-(-bits // 8), len(bitmap)), np.uint8)
    copy[: len(bitmap)] = bitmap
    return copy


def _read_again(
    connection: Connection, changed: Ids, table: Table, bitmaps: dict[Filter, Bitmap]
) -> None:
    """Bring a table and some bitmaps up to date for some distinct ids."""
    needs = {need for filter in bitmaps for need in filter.needs()}
    for first in range(0, len(changed), _AT_ONCE):
        rows = entries.with_ids(connection, changed[first : first + _AT_ONCE].tolist())
        ids = np.array([row[0] for row in rows], np.int64)
        objects: list[Metadata] = entries.parsed(rows)
        table.put(ids, objects)
        if not bitmaps:
            continue
        few = Table(needs, len(ids))
        few.put(np.arange(len(ids)), objects)
        places, bits = ids >> 3, (1 << (ids & 7)).astype(np.uint8)
        for filter, bitmap in bitmaps.items():
            wrong = (bitmap[places] & bits != 0) != filter.test(few)
            np.bitwise_xor.at(bitmap, places[wrong], bits[wrong])
