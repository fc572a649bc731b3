"""The Python classes of our indexes. They inherit FAISS's methods, which reach C++ virtually."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from inspect import getattr_static
from operator import index as integer
from typing import Any, NoReturn

import faiss
import numpy as np
from numpy.typing import ArrayLike, NDArray

from faiss_tq import _native
from faiss_tq._dimension import check_dimension, checks_dimension
from faiss_tq._direct_map import DirectMap
from faiss_tq._settings import _ScanSettings, whole, with_settings
from faiss_tq._sources import Source, fetcher

_STOCK_NPROBE: Any = getattr_static(faiss.IndexIVF, "nprobe")
_STOCK_DIRECT_MAP: Any = getattr_static(faiss.IndexIVF, "direct_map")


def warn_of_nprobe(target: float) -> None:
    """Tell the code that calls a setter that its nprobe has no effect."""
    depth = 3
    while sys._getframe(depth - 1).f_code.co_name.endswith("setattr"):  # FAISS's own wrappers
        depth += 1
    warnings.warn(
        f"nprobe is not used while recall_target is {target:g}; set recall_target = 0 to turn the "
        "target off",
        stacklevel=depth,
    )


@dataclass(frozen=True)
class Health:
    """How well an IndexIVFTQ's partition fits its vectors."""

    nlist: int
    """The present number of lists."""
    imbalance: float
    """FAISS's imbalance factor: 1 for equal lists, and the factor by which scans are longer."""
    residual_ratio: float
    """The mean squared residual of recent vectors, over that at training. Drift raises it."""
    held: int
    """The vectors of which an adaptive index holds exact copies."""
    refresh_advised: bool
    """Whether `refresh` would help."""
    expected_recall: float | None = None
    """The recall@10 that the index expects at its `recall_target`; None without one."""
    recall_ceiling: float | None = None
    """The recall@10 of a search of all lists, which the codes limit; None before a calibration."""
    calibrated_on_queries: bool = False
    """Whether `calibrate` was given real queries."""
    bytes: int = field(default=0, compare=False)
    """About what its vectors, lists, centroids and maps take, in memory or in a mapped file."""


@with_settings("index")
class _TQIndex(_ScanSettings):
    """What both kinds of index have."""

    d: int
    ntotal: int
    metric_type: int
    this: Any
    fit_scale: bool

    @property
    def nbits(self) -> int:
        """The Lloyd-Max bits of a coordinate."""
        return _native.nbits(self)

    @property
    def sign_refine(self) -> bool:
        """Whether a coordinate has one more bit, for the half of its bin."""
        return _native.sign_refine(self)

    @property
    def seed(self) -> int:
        """The seed of the rotation."""
        return _native.seed(self)

    def search(
        self, x: Any, k: int, *args: Any, **options: Any
    ) -> tuple[NDArray[np.float32], NDArray[np.int64]]:
        """Find the k nearest neighbours of each row of `x`, an array of shape (n, d).

        Returns the scores and the ids, both of shape (n, k), best first. An id of -1 pads a row
        with fewer than k results. Takes FAISS's options: ``params``, and ``D`` and ``I`` to fill.
        """
        # The usual call skips FAISS's wrapper, which costs a lone query some microseconds.
        if not args and (not options or options.keys() == {"params"}):
            if found := _native.search(self.this, x, k, options.get("params")):
                return found
        check_dimension(x, self.d)
        return super().search(x, k, *args, **options)  # type: ignore[misc, no-any-return]

    def _spelling(self) -> str:
        return _native.spelling(self)

    def _describe(self, factory_string: str, *state: str) -> str:
        metric = "L2" if self.metric_type == faiss.METRIC_L2 else "inner product"
        facts = ", ".join([f"d={self.d}", metric, f"ntotal={self.ntotal}", *state])
        return f"<faiss_tq.{type(self).__name__} {factory_string}: {facts}>"


@checks_dimension
class IndexTQ(_TQIndex, faiss.Index):
    """Flat TurboQuant, spelled ``TQ4s``: it needs no training, and a search scans every code.

    Parameters
    ----------
    d : the dimension, from 1 to 16,384
    nbits : Lloyd-Max bits a coordinate, from 1 to 8 (7 with `sign_refine`)
    sign_refine : store one more bit a coordinate, for the half of its bin
    metric : faiss.METRIC_L2 or faiss.METRIC_INNER_PRODUCT
    seed : the seed of the rotation
    """

    def __init__(
        self,
        d: int,
        nbits: int = 4,
        sign_refine: bool = True,
        metric: int = faiss.METRIC_L2,
        seed: int = 1234,
    ) -> None:
        self.this = _native.new_flat(
            integer(d), integer(nbits), bool(sign_refine), metric, whole("seed", seed)
        ).this

    @property
    def code_size(self) -> int:
        """The bytes of one vector's code."""
        return self.sa_code_size()

    @property
    def spill(self) -> NoReturn:
        """Refused: a flat index has no lists to spill into."""
        raise AttributeError(
            "a flat IndexTQ has no lists, and so no spill; use IVF<n>,TQ<b>_spill2"
        )

    @spill.setter
    def spill(self, lists: int) -> None:
        raise RuntimeError("a flat IndexTQ has no lists, and so no spill; use IVF<n>,TQ<b>_spill2")

    def permute_entries(self, perm: ArrayLike) -> None:
        """Reorder the vectors: id i becomes what id ``perm[i]`` was."""
        order = np.ascontiguousarray(perm, dtype=np.int64)
        if order.shape != (self.ntotal,):
            raise ValueError(f"perm has shape {order.shape}, but the index has {self.ntotal} ids")
        _native.permute_entries(self, faiss.swig_ptr(order))

    def __repr__(self) -> str:
        return self._describe(self._spelling())


@checks_dimension
@with_settings("ivf")
class IndexIVFTQ(_TQIndex, faiss.IndexIVF):
    """An inverted file of TurboQuant residuals, spelled ``IVF1000,TQ4s``.

    Only its centroids are trained, so its codes never go stale. Any thread may search while
    another adds, removes, refreshes or saves.

    Parameters
    ----------
    quantizer : the coarse quantizer, which the index keeps alive
    d : the dimension, from 1 to 16,384
    nlist : the number of lists
    nbits : Lloyd-Max bits a coordinate, from 1 to 8 (7 with `sign_refine`)
    sign_refine : store one more bit a coordinate, for the half of its bin
    metric : faiss.METRIC_L2 or faiss.METRIC_INNER_PRODUCT
    seed : the seed of the rotation
    adaptive : keep the partition fresh as vectors come and go. It needs a flat quantizer and no
        training; `nlist` then follows the corpus, and `nprobe` keeps its share of the lists.
    """

    refresh_every: int
    positional_ids: bool
    recall_target: float

    def __init__(
        self,
        quantizer: faiss.Index,
        d: int,
        nlist: int,
        nbits: int = 4,
        sign_refine: bool = True,
        metric: int = faiss.METRIC_L2,
        seed: int = 1234,
        adaptive: bool = False,
    ) -> None:
        self.this = _native.new_ivf(
            quantizer,
            integer(d),
            integer(nlist),
            integer(nbits),
            bool(sign_refine),
            metric,
            whole("seed", seed),
            bool(adaptive),
        ).this
        self.referenced_objects: list[object] = [quantizer]

    @property
    def adaptive(self) -> bool:
        """Whether the index keeps its own partition fresh."""
        return _native.adaptive(self)

    @property
    def spill(self) -> int:
        """From how many lists a vector can be found, 1 to 4.

        Each further list takes d/8 + 12 bytes a vector, and a search then needs far fewer lists.
        Setting it works from the codes. An IVFauto chooses its own, until
        this is set.
        """
        return _native.spill(self)

    @spill.setter
    def spill(self, lists: int) -> None:
        count = integer(lists)
        if count.bit_length() > 63:
            raise RuntimeError(f"spill is {count}; it must be from 1 to 4")
        _native.set_spill(self, count)

    @property
    def nprobe(self) -> int:
        """The lists that a query visits, while `recall_target` is 0."""
        return int(_STOCK_NPROBE.fget(self))

    @nprobe.setter
    def nprobe(self, lists: int) -> None:
        if self.recall_target > 0 and not self.__dict__.get("_told_of_nprobe"):
            self.__dict__["_told_of_nprobe"] = True
            warn_of_nprobe(self.recall_target)
        _STOCK_NPROBE.fset(self, lists)

    @property
    def direct_map(self) -> DirectMap:
        """The map from ids to places, whose type `set_direct_map_type` chooses."""
        view: DirectMap = _STOCK_DIRECT_MAP.fget(self)
        view.__class__ = DirectMap
        view._index = self
        return view

    @direct_map.setter
    def direct_map(self, other: Any) -> None:
        _STOCK_DIRECT_MAP.fset(self, other)

    def calibrate(self, queries: ArrayLike | None = None) -> None:
        """Measure what `recall_target` needs, from a sample of real queries.

        Use it where queries are unlike the stored vectors, as questions are unlike passages. The
        index keeps up to 1,024 of them, and goes on using them as it changes.

        Parameters
        ----------
        queries : at least 20 distinct rows, as this index receives them after any pre-transform.
            They need no labels. With None, stored vectors stand in for queries again.
        """
        if queries is None:
            _native.calibrate(self, 0, None)
            return
        sample = np.ascontiguousarray(queries, dtype=np.float32)
        check_dimension(sample, self.d)
        if len(sample) == 0:
            raise ValueError("there are no queries; to go back to stored vectors, pass None")
        _native.calibrate(self, len(sample), faiss.swig_ptr(sample))

    def recent_queries(self) -> NDArray[np.float32]:
        """Return a sample of up to 256 of the latest queries, as this index received them.

        They are kept in memory only, and no copy or file of the index has them.
        """
        return np.frombuffer(_native.recent_queries(self), np.float32).reshape(-1, self.d)

    def audit(self, queries: ArrayLike | None = None) -> float:
        """Measure the recall@10 that real queries get at the present settings, from 0 to 1.

        It compares their results with a search of all lists, and counts what the codes lose too.
        Others may search and write meanwhile. If it is short of `recall_target`, call
        ``index.calibrate(index.recent_queries())``.

        Parameters
        ----------
        queries : at least 20 rows, as this index receives them; by default `recent_queries()`
        """
        if queries is None:
            return _native.audit(self, 0, None)
        sample = np.ascontiguousarray(queries, dtype=np.float32)
        check_dimension(sample, self.d)
        if len(sample) == 0:
            raise ValueError("there are no queries; to audit the recent ones, pass None")
        return _native.audit(self, len(sample), faiss.swig_ptr(sample))

    def refresh(
        self,
        nlist: int | None = None,
        source: Source | None = None,
        progress: Callable[[int, int], object] | None = None,
    ) -> None:
        """Cluster the vectors again, and encode them against the new centroids.

        Ids, direct maps and settings stay. Searches go on until the final swap. After an error or
        Ctrl-C, the index is as it was.

        Parameters
        ----------
        nlist : the new number of lists; by default the present one
        source : the exact vectors, as this index received them: a faiss.Index that reconstructs
            by id, an array whose row i is id i, or a function from an array of ids to an array of
            vectors. By default they come from an enclosing RFlat or Refine, or else from the codes.
        progress : called now and then as ``progress(done, total)``; it may raise to cancel
        """
        _native.refresh(
            self,
            0 if nlist is None else whole("nlist", nlist, least=1),
            None if source is None else fetcher(source, self.d),
            progress,
        )

    def health(self) -> Health:
        """Report how well the partition fits the vectors, and whether a refresh would help."""
        return Health(*_native.health(self))

    # FAISS's versions of the next four are not virtual, and would go around the index's lock.

    def make_direct_map(self, new_maintain_direct_map: bool = True) -> None:
        """Keep, or stop keeping, an array from sequential ids to their places."""
        maps: Any = faiss.DirectMap  # type: ignore[attr-defined]
        self.set_direct_map_type(maps.Array if new_maintain_direct_map else maps.NoMap)

    def set_direct_map_type(self, type: int) -> None:
        """Choose the map from ids to places: faiss.DirectMap.NoMap, Array or Hashtable."""
        _native.set_direct_map_type(self, type)

    def replace_invlists(self, il: faiss.InvertedLists | None, own: bool = False) -> None:
        """Use other inverted lists. With `own`, the index deletes them when it dies."""
        _native.replace_invlists(self, il, bool(own))
        if own and il is not None:
            il.this.disown()  # type: ignore[attr-defined]
        elif il is not None:
            self.referenced_objects = [*getattr(self, "referenced_objects", []), il]

    def search_and_return_codes_c(self, *args: Any) -> None:
        """The call on raw pointers behind `search_and_return_codes`."""
        _native.search_and_return_codes(self, *args)

    def _is_auto(self) -> bool:
        return self.adaptive and _native.base_nlist(self) == 0

    def _spelling(self) -> str:
        auto = self._is_auto()
        unspoken = _native.chooses_spill(self) if auto else self.spill == 1
        spill = "" if unspoken else f"_spill{self.spill}"
        return super()._spelling() + spill + ("_adaptive" if self.adaptive and not auto else "")

    def _spelled_nlist(self) -> int:
        return _native.base_nlist(self) if self.adaptive else self.nlist

    def __repr__(self) -> str:
        state = [f"nlist={self.nlist}"] if self.adaptive else []
        aim = f"recall_target={self.recall_target:g}" if self.recall_target else None
        state.append((aim or f"nprobe={self.nprobe}") if self.is_trained else "untrained")
        return self._describe(f"IVF{self._spelled_nlist() or 'auto'},{self._spelling()}", *state)
