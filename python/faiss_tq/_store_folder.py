"""The collection behind a framework's vector store."""

import os
import threading
import weakref
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from faiss_tq._collection import Collection, is_collection
from faiss_tq._collection.arguments import checked_rows
from faiss_tq._collection.folder import DATABASE
from faiss_tq._collection.opening import DEFAULT_FACTORY
from faiss_tq._collection.settings import Settings

_lock = threading.RLock()
_writers: "weakref.WeakSet[StoreFolder]" = weakref.WeakSet()


class StoreFolder:
    """Opens a collection, or makes it once the first vectors have told their dimension.

    A folder takes one writer, but a notebook makes a store again while the old one lives. So the
    stores of a process share that writer, and the last of them closes it.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        d: int | None,
        metric: str | None,
        factory: str | None,
        readonly: bool,
    ) -> None:
        self.path = Path(path).resolve()
        given = {"d": d, "metric": metric, "factory": factory}
        self._settings: dict[str, Any] = {name: x for name, x in given.items() if x is not None}
        self._collection: Collection | None = None
        self._closed = False
        if readonly:
            self._collection = Collection(self.path, readonly=True, **self._settings)
        elif d is not None or self.path.is_file():
            self._open()
        elif self.existing() is None:
            # A wrong setting is refused now, and not after the first texts have been embedded.
            Settings(1, metric or "cosine", factory or DEFAULT_FACTORY).empty_index()

    def existing(self) -> Collection | None:
        """Return the collection, or None while nothing has been added."""
        if self._closed:
            raise ValueError(f"the store {self.path} is closed")
        if self._collection is None and is_collection(self.path):
            return self._open()
        return self._collection

    def upsert(self, keys: list[str], vectors: ArrayLike, metadata: list[dict[str, Any]]) -> None:
        collection = self.existing()
        if keys:
            if collection is None:
                # The folder keeps its dimension for good, so rows that are refused make none.
                d = np.size(vectors[0])  # type: ignore[index]
                metric = self._settings.get("metric", "cosine")
                checked_rows(keys, vectors, metadata, Settings(d, metric, DEFAULT_FACTORY))
                collection = self._open(d=d)
            collection.upsert(keys, vectors, metadata)

    def similarity(self, score: float) -> float:
        """Return a hit's score on a scale where more is nearer."""
        collection = self.existing()
        return 1 / (1 + score) if collection is not None and collection.metric == "l2" else score

    def close(self) -> None:
        with _lock:
            collection, self._collection, self._closed = self._collection, None, True
            _writers.discard(self)
            if collection is not None and all(x._collection is not collection for x in _writers):
                collection.close()

    def _open(self, **learned: Any) -> Collection:
        with _lock:
            collection = self._shared()
            if collection is None:
                collection = Collection(self.path, **(learned | self._settings))
            self._collection = collection
            _writers.add(self)
            return collection

    def _shared(self) -> Collection | None:
        """Files are compared, not paths: a folder that was deleted and made again is another."""
        if not (self.path / DATABASE).exists():
            return None
        database = (self.path / DATABASE).stat()
        for other in _writers:
            collection = other._collection
            if collection is None or collection.readonly or collection._open.closed:
                continue  # A writer becomes read-only in a forked child.
            if os.path.samestat(database, collection._open.database.file.identity):
                for name, given in self._settings.items():
                    if given != (own := getattr(collection, name)):
                        raise ValueError(
                            f"{name} is {given!r}, but the collection {self.path} has {own!r}; "
                            f"leave {name} out, or use another folder"
                        )
                return collection
        return None
