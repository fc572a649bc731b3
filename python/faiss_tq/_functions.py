"""FAISS's functions that make, save and take apart indexes, taught about ours.

Whatever has no TQ in it goes to the function of FAISS's own.
"""

import os
from typing import Any, TypeVar

import faiss

from faiss_tq import _native
from faiss_tq._indexes import IndexIVFTQ, IndexTQ
from faiss_tq._inverted_lists import TQInvertedLists

# The generated module keeps FAISS's own functions after ours replace them in `faiss`.
_stock: Any = faiss.swigfaiss  # type: ignore[attr-defined]

_Proxy = TypeVar("_Proxy")


def index_factory(
    d: int, description: str, metric: int = faiss.METRIC_L2, own_invlists: bool = True
) -> faiss.Index:
    """Build an index from a factory string: any of FAISS's, or one with a TQ spelling.

    ==========================  ======================================================
    ``IVF1000,TQ4s``            IndexIVFTQ: 4 bits and a sign bit a coordinate
    ``IVF1000,TQ4s_adaptive``   the same, keeping its own partition fresh
    ``IVF1000,TQ8_spill3``      each vector can be found from 3 lists, so fewer need a visit
    ``TQ4s``                    IndexTQ, which needs no training
    ==========================  ======================================================

    ``TQ<b>`` takes b from 1 to 8, and ``TQ<b>s`` from 1 to 7. Transforms, id maps and
    refinements wrap them as usual: ``L2norm,IVF1000,TQ4s,Refine(TQ8)``.
    """
    if isinstance(description, str) and _native.mentions_tq(description):
        return _adopt(_native.index_factory(d, description, metric, own_invlists))
    index: faiss.Index = _stock.index_factory(d, description, metric, own_invlists)
    return index


def read_index(source: str | faiss.IOReader, io_flags: int = 0) -> faiss.Index:
    """Load an index from a path or a reader. A damaged TQ index raises RuntimeError.

    With ``faiss.IO_FLAG_MMAP`` or ``IO_FLAG_MMAP_IFC``, the codes stay in the file.
    """
    if isinstance(source, str | faiss.IOReader):
        return _adopt(_native.read_index(source, io_flags))
    index: faiss.Index = _stock.read_index(source, io_flags)
    return index


def write_index(index: faiss.Index, target: str | faiss.IOWriter, io_flags: int = 0) -> None:
    """Save an index to a path or a writer.

    Saving a TQ index to a path is atomic: if it fails, the previous file is left whole.
    """
    (_native if _contains_tq(index) else _stock).write_index(index, target, io_flags)


def clone_index(index: faiss.Index) -> faiss.Index:
    """Return a copy of an index that has its settings and shares no data with it."""
    if _contains_tq(index):
        return _adopt(_native.clone_index(index))
    copy: faiss.Index = _stock.clone_index(index)
    return copy


def verify(path: str | os.PathLike[str]) -> int:
    """Check every checksum of a saved TQ index and return its format version.

    Raises RuntimeError if the file is damaged.
    """
    return _native.verify(os.fspath(path))


def kernel() -> str:
    """Name the scan kernel in use: "avx512", "avx2", "neon" or "scalar".

    It is the fastest that the processor runs, unless FAISS_TQ_KERNEL names one at import.
    """
    return _native.kernel()


def downcast_index(index: faiss.Index) -> faiss.Index:
    """Return a view of an index as its own class."""
    view: faiss.Index = _stock.downcast_index(index)
    return _as_ours(view, keep_alive=index)


def extract_index_ivf(index: faiss.Index) -> faiss.IndexIVF:
    """Return the IVF index inside any wrappers, or raise RuntimeError if there is none."""
    view: faiss.IndexIVF = _stock.extract_index_ivf(index)
    return _as_ours(view, keep_alive=index)


def try_extract_index_ivf(index: faiss.Index) -> faiss.IndexIVF | None:
    """Return the IVF index inside any wrappers, or None."""
    view: faiss.IndexIVF | None = _stock.try_extract_index_ivf(index)
    return _as_ours(view, keep_alive=index)


def downcast_InvertedLists(il: faiss.InvertedLists) -> faiss.InvertedLists:
    """Return a view of inverted lists as their own class."""
    view: faiss.InvertedLists = _stock.downcast_InvertedLists(il)
    if view is not None and _native.is_tq_lists(view):
        view.__class__ = TQInvertedLists
    return view


def _contains_tq(index: object) -> bool:
    return isinstance(index, faiss.Index) and _native.contains_tq(index)


def _as_ours(view: _Proxy, keep_alive: object = None) -> _Proxy:
    """Give a new proxy our class, if FAISS stopped at the base class of one of ours."""
    proxy: Any = view
    if type(proxy) in (faiss.Index, faiss.IndexIVF) and _native.is_tq(proxy):
        proxy.__class__ = IndexIVFTQ if isinstance(proxy, faiss.IndexIVF) else IndexTQ
        proxy.referenced_objects = [keep_alive]
    return view


def _adopt(owner: Any) -> faiss.Index:
    """Pass a new index on from a plain faiss.Index proxy to one of its own class."""
    index: faiss.Index = _as_ours(_stock.downcast_index(owner))
    if index is not None:  # FAISS saves and loads a null index too.
        owner.this.disown()
        index.this.acquire()  # type: ignore[attr-defined]
    return index
