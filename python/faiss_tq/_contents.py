"""The vectors and ids of an index, read back without changing it."""

from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from faiss_tq._decoding import EXACT, prepare_decoder, refusal
from faiss_tq._functions import downcast_index


class Contents:
    """What `index` holds, as rows in the order of their ids, or of an IDMap's entries.

    Attributes
    ----------
    transforms : copies of the transforms that a query passes through, such as L2norm. The rows
        have passed through them too. A last one that only rotates, as OPQ does, is undone instead.
    d : the dimension of the rows
    ids : the id of each row, or None if the ids are the row numbers
    lossy_codes : the class that holds the vectors, if it holds them only roughly
    """

    def __init__(self, index: faiss.Index) -> None:
        if index.metric_type not in (faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT):
            raise ValueError(
                f"the index has metric_type {index.metric_type}, and TQ supports only METRIC_L2 "
                "and METRIC_INNER_PRODUCT"
            )
        self._index = index  # It owns all that the views below point to.
        self.count = int(index.ntotal)
        self.ids: NDArray[np.int64] | None = None
        self.transforms: list[Any] = []
        self._stored_without: list[Any] = []
        self._store = self._unwrap(downcast_index(index))
        self._rotations = []
        while self.transforms and _only_rotates(self.transforms[-1]):
            self._rotations.append(self.transforms.pop())
        self.d = int(self._store.d)
        self.lossy_codes = None if isinstance(self._store, EXACT) else type(self._store).__name__
        if isinstance(self._store, faiss.IndexIVF):
            self._order_entries()
        elif self._store.ntotal != self.count:
            raise self._refusal(f"it counts {self.count:,} and holds {self._store.ntotal:,}")
        if self.count:
            prepare_decoder(self._store)
            self.rows(np.arange(1))

    def rows(self, numbers: NDArray[np.int64]) -> NDArray[np.float32]:
        """Return the vectors in the rows of these numbers."""
        try:
            if isinstance(self._store, faiss.IndexIVF):
                vectors = self._decode_entries(self._entries[numbers])
            else:
                vectors = self._store.reconstruct_batch(numbers)
        except RuntimeError as error:
            raise self._refusal("FAISS does not reconstruct from it") from error
        for transform in self._stored_without:
            vectors = transform.apply(vectors)
        for rotation in self._rotations:
            vectors = rotation.reverse_transform(vectors)
        return vectors

    def _unwrap(self, index: Any) -> Any:
        """Note what each wrapper adds, and return the index that holds the vectors."""
        if isinstance(index, faiss.IndexIDMap):
            self._map_ids(faiss.vector_to_array(index.id_map))
            inner = index.index
        elif isinstance(index, faiss.IndexPreTransform):
            self.transforms += _chain(index)
            inner = index.index
        elif isinstance(index, faiss.IndexRefine):
            inner = index.refine_index
            # In "L2norm,…,RFlat" the refinement is outside the L2norm, and holds the raw vectors.
            if not _chain(inner):
                self._stored_without = [t for t in _chain(index.base_index)[:1] if normalises(t)]
                self.transforms += self._stored_without
        elif hasattr(index, "storage"):  # It is a graph.
            inner = index.storage
        else:
            return index
        if inner is None:
            raise ValueError(f"the {type(index).__name__} was saved or made without its vectors")
        return self._unwrap(downcast_index(inner))

    def _map_ids(self, inner_ids: NDArray[np.int64]) -> None:
        """Take in the ids of one more level, which are places in those of the level above."""
        if self.ids is None:
            self.ids = inner_ids
        elif np.array_equal(inner_ids, np.arange(len(self.ids))):
            return
        else:
            raise ValueError(
                "the IDMap no longer matches the index inside it, as happens when FAISS removes "
                "from an IVF index under an IDMap; build from the original vectors"
            )

    def _order_entries(self) -> None:
        """Sort the entries of all lists by id: list by list, they would be the worst of drifts."""
        lists = self._store.invlists
        if lists is None:
            raise self._refusal("it has no inverted lists")
        sizes = [lists.list_size(i) for i in range(lists.nlist)]
        if sum(sizes) != self.count:
            raise self._refusal(f"it counts {self.count:,} and its lists hold {sum(sizes):,}")
        self._starts = np.cumsum([0, *sizes])
        ids = np.empty(self.count, np.int64)
        for i in np.flatnonzero(sizes).tolist():
            pointer = lists.get_ids(i)
            ids[self._starts[i] : self._starts[i + 1]] = faiss.rev_swig_ptr(pointer, sizes[i])
            lists.release_ids(i, pointer)
        self._entries = np.argsort(ids, kind="stable")
        ids.sort()
        if not np.array_equal(ids, np.arange(self.count)):
            self._map_ids(ids)

    def _decode_entries(self, entries: NDArray[np.intp]) -> NDArray[np.float32]:
        lists = np.searchsorted(self._starts, entries, side="right") - 1
        offsets = entries - self._starts[lists]
        vectors = np.empty((len(entries), self.d), np.float32)
        for vector, list_no, offset in zip(vectors, lists.tolist(), offsets.tolist(), strict=True):
            self._store.reconstruct_from_offset(list_no, offset, faiss.swig_ptr(vector))
        return vectors

    def _refusal(self, reason: str) -> ValueError:
        return refusal(self._store, reason)


def normalises(transform: Any) -> bool:
    """Whether this is the transform that factory strings spell L2norm."""
    return isinstance(transform, faiss.NormalizationTransform) and transform.norm == 2


def _only_rotates(transform: Any) -> bool:
    return (
        isinstance(transform, faiss.LinearTransform)
        and transform.is_orthonormal
        and transform.d_in == transform.d_out
        and not transform.have_bias
    )


def _chain(index: Any) -> list[Any]:
    """Return copies of the transforms of an IndexPreTransform, and none for any other index."""
    view: Any = downcast_index(index)
    if not isinstance(view, faiss.IndexPreTransform):
        return []
    return [_copy(view.chain.at(i)) for i in range(view.chain.size())]


def _copy(transform: Any) -> Any:
    # FAISS's cloner knows fewer transforms than its file format does.
    stock: Any = faiss
    writer, reader = stock.VectorIOWriter(), stock.VectorIOReader()
    stock.write_VectorTransform(transform, writer)
    reader.data.swap(writer.data)
    return stock.read_VectorTransform(reader)
