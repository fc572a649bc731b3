"""The public class: each method checks its arguments and calls down."""

import functools
import io
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from numbers import Real
from pathlib import Path
from sqlite3 import Connection
from typing import Any, NoReturn, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from faiss_tq._collection import arguments, entries, filters, log
from faiss_tq._collection.arguments import Key, Metadata, Vectors, brief
from faiss_tq._collection.batch import Batch
from faiss_tq._collection.bitmaps import Bitmap, unpack
from faiss_tq._collection.columns import Digests
from faiss_tq._collection.filters import Filter, Where
from faiss_tq._collection.follower import Snapshot
from faiss_tq._collection.opening import DEFAULT_FACTORY, OpenFolder
from faiss_tq._collection.search import Hit, Search, hits_if_unchanged
from faiss_tq._collection.writer import Writer
from faiss_tq._indexes import Health, IndexIVFTQ


class _Default(str):
    """A default that can be told from the same string given by the caller."""


_FACTORY = _Default(DEFAULT_FACTORY)
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _interruptible(method: _Method) -> _Method:
    """Ctrl-C can skip the end of a `with` block, and a read left open would hold the writer up."""

    @functools.wraps(method)
    def tidy(self: "Collection", *arguments: Any, **options: Any) -> Any:
        try:
            return method(self, *arguments, **options)
        except BaseException:
            self._open.follower.end_own_snapshots()
            raise

    return cast(_Method, tidy)


class Collection:
    """A folder of vectors with keys and metadata, which is safe after every write.

    One process writes, and any number read. Threads may share one object.

    Parameters
    ----------
    path : the folder, which is made if it is not there
    d : the dimension. A new collection needs it.
    metric : "cosine", which is the default for a new collection, "l2" or "ip"
    factory : an adaptive TQ index
    readonly : open it as a reader, which follows the writer

    An existing folder knows its own `d`, `metric` and `factory`, and another value is an error.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        d: int | None = None,
        metric: str | None = None,
        factory: str = _FACTORY,
        readonly: bool = False,
    ) -> None:
        given = None if factory is _FACTORY else factory
        self._open = OpenFolder(Path(path).resolve(), d, metric, given, readonly)
        self._settings = self._open.settings
        self._abandon = weakref.finalize(self, self._open.abandon)

    @property
    def path(self) -> Path:
        return self._open.database.folder

    @property
    def d(self) -> int:
        return self._settings.d

    @property
    def metric(self) -> str:
        return self._settings.metric

    @property
    def factory(self) -> str:
        return self._settings.factory

    @property
    def readonly(self) -> bool:
        """Whether this object may not write, as in a child that was forked from the writer."""
        return self._open.writer is None or self._open.writer.inherited

    @_interruptible
    def upsert(
        self,
        keys: Iterable[Key],
        vectors: ArrayLike,
        metadata: Iterable[Mapping[str, Any] | None] | None = None,
    ) -> None:
        """Store a vector and a JSON object for each key, in place of any that it had.

        Keys are strings or integers. If one comes twice, its last row counts.
        """
        writer = self._writer()
        names, texts, x = arguments.checked_rows(keys, vectors, metadata, self._settings)
        if names:
            writer.write(lambda connection: entries.put(connection, names, texts, x))

    @_interruptible
    def delete(self, keys: Iterable[Key] | None = None, where: Where | None = None) -> int:
        """Remove the entries that have one of `keys` and pass `where`, and return their count.

        Unknown keys are ignored. ``where={}`` removes everything.
        """
        writer = self._writer()
        if keys is None and where is None:
            raise ValueError("delete needs keys or where; to remove everything, pass where={}")
        names = None if keys is None else arguments.checked_keys(keys)
        filter = None if where is None else filters.parse(where)
        bitmaps = self._open.bitmaps
        if filter is not None:
            bitmaps.prepare(filter.needs())

        def remove(connection: Connection) -> int:
            ids = None if names is None else list(entries.ids_of(connection, names).values())
            if filter is not None:
                with ExitStack() as stack:
                    snapshot, passing = bitmaps.snapshot(filter, stack)
                ids = entries.in_use(connection, _ids_in(passing, snapshot, ids))
            if ids:
                entries.remove(connection, ids, self.d)
            return len(ids or ())

        return writer.write(remove)

    def batch(self) -> AbstractContextManager[None]:
        """Make the writes of a `with` block one commit, or none if the block raises.

        This thread reads its own writes. Other threads' writes wait, and their reads do not.
        Do not await in it: other tasks' writes cannot wait, and raise.
        """
        return Batch(self._writer())

    @_interruptible
    def search(
        self,
        q: ArrayLike,
        k: int = 10,
        where: Where | None = None,
        group_by: str | None = None,
        recall: float | None = None,
    ) -> Any:
        """Return the k nearest entries as a list of `Hit`, or for a matrix a list of such lists.

        Parameters
        ----------
        q : a vector, or a matrix with a query in each row
        where : a filter on the metadata, such as ``{"year": {"$gte": 2020}}``
        group_by : a field. Each hit is then the best of the entries that share its value.
        recall : the mean share of the true k nearest to find, between 0 and 1; by default 0.95
        """
        queries, is_vector = arguments.checked_queries(q, self._settings)
        k = _checked_k(k)
        recall = None if recall is None else _checked_recall(recall)
        filter = _filter_of(where)
        if group_by is not None:
            found = self._search_groups(queries, k, filter, group_by, recall)
        elif filter is None and len(queries) == 1 and (hits := self._quickly(queries, k, recall)):
            found = [hits]
        else:
            with self._snapshot(filter) as (snapshot, passing):
                found = Search(snapshot, self._settings, recall).hits(queries, k, passing)
        return found[0] if is_vector else found

    @_interruptible
    def get(self, keys: Iterable[Key]) -> list[Metadata | None]:
        """Return the metadata of each key, or None for one that is not there."""
        names = arguments.checked_keys(keys)
        with self._open.database.reading() as connection:
            rows = entries.with_keys(connection, names)
            found = dict(zip([row[1] for row in rows], entries.parsed(rows), strict=True))
        return [found.get(key) for key in names]

    @_interruptible
    def __len__(self) -> int:
        with self._open.database.reading() as connection:
            return log.read_state(connection).entries

    @_interruptible
    def __contains__(self, key: object) -> bool:
        try:
            name = arguments.checked_key(key)
        except (TypeError, ValueError):
            return False
        with self._open.database.reading() as connection:
            return bool(entries.ids_of(connection, [name]))

    @_interruptible
    def checkpoint(self) -> None:
        """Write all commits so far into the index file now. Nothing is lost without this."""
        self._writer().checkpoint()

    @_interruptible
    def calibrate(self, queries: ArrayLike | None = None) -> None:
        """Measure what the recall target needs from at least 20 real queries, as the index does.

        It ends with a checkpoint, so it lasts, and readers get it too.
        """
        writer, sample = self._writer(), self._queries(queries)
        writer.checkpoint(lambda index: index.calibrate(sample))

    def audit(self, queries: ArrayLike | None = None) -> float:
        """Return the recall@10 that some queries get: by default, this object's latest."""
        sample = self._queries(queries)
        index = self._index()
        if sample is None and len(recent := self.recent_queries()):
            sample = recent
        return index.audit(sample)

    def recent_queries(self) -> Vectors:
        """Return up to 256 of this object's latest queries, which `calibrate` can take."""
        return self._open.follower.recent_queries()

    def health(self) -> Health:
        """Report how well the index's partition fits its vectors, and the recall it expects."""
        return self._index().health()

    def close(self) -> None:
        """Let go of the folder. A writer first makes any checkpoint that is due."""
        if self._open.database.own_write():
            raise RuntimeError("a collection cannot be closed inside its own batch")
        self._open.database.write_lock.check_can_wait()
        if self._abandon.detach():
            self._open.close()
            if self._open.writer:
                self._open.writer.report_failure()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Collection cannot be pickled or copied; open its path again instead")

    def __repr__(self) -> str:
        state = "closed" if self._open.closed else "reader" if self.readonly else "writer"
        facts = f"{self.factory}, d={self.d}, {self.metric}, {state}"
        return f"<faiss_tq.Collection {str(self.path)!r}: {facts}>"

    # The next three serve the command line, and the stores for LangChain and LlamaIndex.

    def _set_recall_target(self, target: float) -> None:
        """Change the recall of searches that give none. It ends with a checkpoint, and lasts."""
        checked = _checked_recall(target)
        self._writer().checkpoint(lambda index: setattr(index, "recall_target", checked))

    @_interruptible
    def _select(self, where: Where) -> list[tuple[Key, Metadata]]:
        """The key and the metadata of each entry that passes a filter."""
        with self._snapshot(filters.parse(where)) as (snapshot, passing):
            rows = entries.with_ids(snapshot.connection, _ids_in(passing, snapshot))
            return list(zip([row[1] for row in rows], entries.parsed(rows), strict=True))

    @_interruptible
    def _search_with_vectors(
        self, q: ArrayLike, k: int, where: Where | None = None
    ) -> tuple[list[Hit], Vectors]:
        """The hits of one query and their vectors, from one commit."""
        query = arguments.checked_vectors(arguments.as_floats(q, "queries")[None], self._settings)
        with self._snapshot(_filter_of(where)) as (snapshot, passing):
            search = Search(snapshot, self._settings)
            (hits,) = search.hits(query, _checked_k(k), passing)
            vectors = search.vectors([hit.key for hit in hits])
        return hits, np.array(vectors, np.float32).reshape(len(hits), self.d)

    def _writer(self) -> Writer:
        writer = self._open.writer
        if self._open.closed:
            raise ValueError(f"the collection {self.path} is closed")
        if writer is None:
            raise io.UnsupportedOperation(
                f"the collection {self.path} is read-only; to write, open it without readonly=True"
            )
        if writer.inherited:
            raise io.UnsupportedOperation(
                f"the collection {self.path} is read-only in a process forked from its writer"
            )
        return writer

    @_interruptible
    def _index(self) -> IndexIVFTQ:
        with self._snapshot(None) as (snapshot, _):
            return snapshot.replica.index

    def _queries(self, queries: ArrayLike | None) -> Vectors | None:
        if queries is None:
            return None
        return arguments.checked_vectors(arguments.as_floats(queries, "queries"), self._settings)

    @contextmanager
    def _snapshot(self, filter: Filter | None) -> Iterator[tuple[Snapshot, Bitmap | None]]:
        bitmaps, passing = self._open.bitmaps, None
        with ExitStack() as stack:
            if filter is None:
                snapshot = stack.enter_context(Snapshot(self._open.follower))
            else:
                bitmaps.prepare(filter.needs())
                snapshot, passing = bitmaps.snapshot(filter, stack)
            self._open.keep_up(snapshot)
            yield snapshot, passing

    def _quickly(self, query: Vectors, k: int, recall: float | None) -> list[Hit] | None:
        if writer := self._open.writer:
            writer.searched = True
        return hits_if_unchanged(self._open.follower, query, k, recall)

    def _search_groups(
        self, queries: Vectors, k: int, filter: Filter | None, field: str, recall: float | None
    ) -> list[list[Hit]]:
        if not isinstance(field, str):
            raise TypeError(f"group_by is {brief(field)}; it must be the name of a field")
        with self._snapshot(filter) as (snapshot, passing):
            search = Search(snapshot, self._settings, recall)
            found = [search.groups(query, k, passing, field) for query in queries[:, None]]
        complete = [hits for hits in found if hits is not None]
        if len(complete) == len(found):
            return complete
        bitmaps = self._open.bitmaps
        bitmaps.prepare({(Digests, field)})
        with bitmaps.lock, Snapshot(self._open.follower) as later:
            self._open.keep_up(later)
            search = Search(later, self._settings, recall)
            unchanged = later.state.change == snapshot.state.change
            return [
                hits
                if hits and unchanged
                else search.large_groups(query, k, filter, field, bitmaps)
                for hits, query in zip(found, queries[:, None], strict=True)
            ]


def _checked_k(k: object) -> int:
    if type(k) is not int and (isinstance(k, bool) or not isinstance(k, int | np.integer)):
        raise TypeError(f"k is {brief(k)}; it must be an integer")
    if k < 1:
        raise ValueError(f"k is {k}; it must be at least 1")
    return int(k)


def _checked_recall(recall: object) -> float:
    if not (isinstance(recall, Real) and 0 < float(recall) < 1):
        raise ValueError(f"recall is {brief(recall)}; it must be above 0 and below 1")
    return float(recall)


def _filter_of(where: Where | None) -> Filter | None:
    filter = None if where is None else filters.parse(where)
    return filter if where else None


def _ids_in(passing: Bitmap | None, snapshot: Snapshot, ids: list[int] | None = None) -> list[int]:
    assert passing is not None
    mask = unpack(passing, snapshot.state.ids)
    return np.flatnonzero(mask).tolist() if ids is None else [id for id in ids if mask[id]]
