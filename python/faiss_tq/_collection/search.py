"""Searches one snapshot: its index, and the changes that the index does not have yet."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import faiss
import numpy as np

from faiss_tq._collection import entries, log
from faiss_tq._collection.arguments import Ids, Key, Metadata, Vectors
from faiss_tq._collection.bitmaps import Bitmap, Bitmaps, pack, unpack
from faiss_tq._collection.columns import Mask, digest
from faiss_tq._collection.errors import Inconsistency, explain
from faiss_tq._collection.filters import All, Among, Filter, Not
from faiss_tq._collection.follower import Follower, Snapshot
from faiss_tq._collection.settings import Settings
from faiss_tq._settings import SearchParametersIVFTQ

# How many hits a search by group looks at for each group that it wants, in its first and last try.
_HITS_A_GROUP = 4, 32
# Beside fetching more hits than this, a snapshot costs nothing to speak of.
_FEW_HITS = 100


class Hit(NamedTuple):
    """One result of a search."""

    key: Key
    score: float
    """The cosine or the inner product, where more is nearer, or the squared L2 distance."""
    metadata: Metadata


@lru_cache(maxsize=16)
def _aiming_at(recall: float | None) -> SearchParametersIVFTQ | None:
    return None if recall is None else SearchParametersIVFTQ(recall_target=recall)


def hits_if_unchanged(
    follower: Follower, query: Vectors, k: int, recall: float | None
) -> list[Hit] | None:
    """The hits of one query with no filter, or None if it needs a snapshot after all.

    It searches first, and then asks in one statement for the entries and whether any commit has
    come. If none has, then nothing has changed the index either.
    """
    replica, database = follower.replica, follower.database
    if replica is None or k > _FEW_HITS or not follower.is_quiet or database.own_write():
        return None
    if (change := replica.change) != follower.latest:
        return None
    options = {} if recall is None else {"params": _aiming_at(recall)}
    scores, found = replica.index.search(query, k, **options)
    if not (ids := _found(found[0].tolist())):
        return None
    connection = database.readers.borrow()
    try:
        rows = entries.with_ids_at(connection, ids, change, replica.checkpoint.number)
        return _as_hits(scores[0].tolist(), rows) if [row[0] for row in rows] == ids else None
    except Exception as error:
        explain(error, database.path)
        raise
    finally:
        database.readers.give_back(connection)


def _found(ids: list[int]) -> list[int]:
    return ids[: ids.index(-1)] if ids[-1] < 0 else ids


def _as_hits(scores: list[float], rows: list[entries.Row]) -> list[Hit]:
    new = tuple.__new__  # Hit's own is written in Python.
    return [
        new(Hit, (row[1], score, metadata))
        for row, score, metadata in zip(rows, scores, entries.parsed(rows), strict=False)
    ]


class Search:
    def __init__(self, snapshot: Snapshot, settings: Settings, recall: float | None = None) -> None:
        self._snapshot = snapshot
        self._settings = settings
        self._recall = recall

    def hits(self, queries: Vectors, k: int, passing: Bitmap | None) -> list[list[Hit]]:
        k = min(k, self._snapshot.state.entries)
        if k == 0 or len(queries) == 0:
            return [[] for _ in queries]
        scores, ids = self._nearest(queries, k, passing)
        return [self._hits(*each) for each in zip(scores.tolist(), ids.tolist(), strict=True)]

    def groups(
        self, query: Vectors, k: int, passing: Bitmap | None, field: str
    ) -> list[Hit] | None:
        """The best hit of each of k groups, or None if a few groups have all the nearest hits."""
        for factor in _HITS_A_GROUP:
            (hits,) = self.hits(query, factor * k, passing)
            best = _best_of_groups(hits, field)
            if len(best) >= k or len(hits) < factor * k:
                return best[:k]
        return None

    def large_groups(
        self, query: Vectors, k: int, filter: Filter | None, field: str, bitmaps: Bitmaps
    ) -> list[Hit]:
        """Search again and again, each time without the groups that have been found."""
        best: list[Hit] = []
        count = _HITS_A_GROUP[0] * k
        while True:
            found = frozenset(digest(hit.metadata.get(field)) for hit in best) - {digest(None)}
            rest = All((filter or All(()), Not(Among(field, found, elements=False))))
            (hits,) = self.hits(query, count, bitmaps.passing(rest, self._snapshot))
            best = _best_of_groups(best + hits, field)
            if len(best) >= k or len(hits) < count:
                descending = self._settings.metric != "l2"
                return sorted(best, key=lambda hit: hit.score, reverse=descending)[:k]

    def vectors(self, keys: list[Key]) -> list[Vectors]:
        """The vectors of some keys that are there, as exactly as the index has them."""
        ids = entries.ids_of(self._snapshot.connection, keys)
        wanted = list(ids.values())
        found: dict[int, Vectors] = {}
        for changes in self._pending(self._snapshot.replica.change):
            rows = np.isin(changes.ids, wanted)
            found |= zip(changes.ids[rows].tolist(), changes.vectors[rows], strict=True)
        for id in wanted:
            if id not in found:
                found[id] = self._snapshot.replica.index.reconstruct(id)
        return [found[ids[key]] for key in keys]

    def _pending(self, after: int) -> Iterator[log.Changes]:
        snapshot = self._snapshot
        return log.read_all(snapshot.connection, self._settings.d, after, snapshot.state.change)

    def _nearest(self, queries: Vectors, k: int, passing: Bitmap | None) -> tuple[Vectors, Ids]:
        snapshot = self._snapshot
        applied, state = snapshot.replica.change, snapshot.state
        if applied == state.change:
            return self._in_index(queries, k, passing)
        allowed = np.ones(state.ids, bool) if passing is None else unpack(passing, state.ids)
        touched = log.touched(snapshot.connection, applied, state.change)
        if not 0 <= touched.min() <= touched.max() < state.ids:
            raise Inconsistency("its log has an id that is out of range")
        distinct, from_end = np.unique(touched[::-1], return_index=True)
        is_last = np.zeros(len(touched), bool)
        is_last[len(touched) - 1 - from_end] = allowed[distinct]
        allowed[distinct] = False
        best = self._in_index(queries, k, pack(allowed))
        for changes in self._pending(applied):
            last: Mask = is_last[changes.last - applied - len(changes.touched) :]
            rows = np.isin(changes.ids, changes.touched[last[: len(changes.touched)]])
            if rows.any():
                vectors = changes.vectors if rows.all() else changes.vectors[rows]
                best = self._with_exact(best, queries, changes.ids[rows], vectors)
        return best

    def _in_index(self, queries: Vectors, k: int, passing: Bitmap | None) -> tuple[Vectors, Ids]:
        index = self._snapshot.replica.index
        if passing is None:
            return index.search(queries, k, params=_aiming_at(self._recall))
        selector = faiss.IDSelectorBitmap(len(passing), faiss.swig_ptr(passing))
        params = SearchParametersIVFTQ(sel=selector, recall_target=self._recall)
        return index.search(queries, k, params=params)

    def _with_exact(
        self, best: tuple[Vectors, Ids], queries: Vectors, ids: Ids, vectors: Vectors
    ) -> tuple[Vectors, Ids]:
        k = best[1].shape[1]
        scores, rows = faiss.knn(queries, vectors, min(k, len(ids)), self._settings.metric_type)
        scores, ids = np.hstack([best[0], scores]), np.hstack([best[1], ids[rows]])
        costs = scores if self._settings.metric == "l2" else -scores
        order = np.argsort(costs, axis=1, kind="stable")[:, :k]
        return np.take_along_axis(scores, order, 1), np.take_along_axis(ids, order, 1)

    def _hits(self, scores: list[float], ids: list[int]) -> list[Hit]:
        ids = _found(ids)
        row_of = {row[0]: row for row in entries.with_ids(self._snapshot.connection, ids)}
        if len(row_of) != len(ids) or row_of.keys() != set(ids):
            raise Inconsistency(
                "it lacks an entry that the index has, or the checkpoint is damaged"
            )
        return _as_hits(scores, [row_of[id] for id in ids])


def _best_of_groups(hits: list[Hit], field: str) -> list[Hit]:
    """Keep the first hit of each group. A hit without the field is a group of its own."""
    best: dict[object, Hit] = {}
    for hit in hits:
        value = hit.metadata.get(field)
        best.setdefault((hit.key,) if value is None else digest(value), hit)
    return list(best.values())
