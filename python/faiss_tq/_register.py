"""Puts the plugin into the `faiss` module, which has no registry of index types."""

import functools
import weakref
from typing import Any

import faiss
import faiss.contrib.factory_tools

from faiss_tq import _factory_tools, _functions, _native
from faiss_tq._indexes import IndexIVFTQ, IndexTQ

_ADDING_CALLS = {"add_c", "add_ex", "add_with_ids_c", "add_with_ids_ex", "add_sa_codes_c"}


def register() -> None:
    """Replace the few functions and constructors of FAISS that must know our classes."""
    for function in (
        _functions.index_factory,
        _functions.read_index,
        _functions.write_index,
        _functions.clone_index,
        _functions.downcast_index,
        _functions.extract_index_ivf,
        _functions.try_extract_index_ivf,
        _functions.downcast_InvertedLists,
    ):
        setattr(faiss, function.__name__, function)
    for tool in _factory_tools.get_code_size, _factory_tools.reverse_index_factory:
        setattr(faiss.contrib.factory_tools, tool.__name__, tool)
    stock: Any = faiss
    _extend_parameter_space(stock.ParameterSpace)
    for refinement in stock.IndexRefine, stock.IndexRefineFlat, stock.IndexRefinePanorama:
        _link_on_construction(refinement)
    for wrapper in stock.Index, stock.IndexPreTransform, stock.IndexIDMap, stock.IndexIDMap2:
        _remove_through_refinements(wrapper)
    id_maps = stock.IndexIDMap, stock.IndexIDMap2
    for id_map in id_maps:
        _merge_behind_the_last_position(id_map)
    for wrapper in stock.Index, stock.IndexPreTransform, stock.IndexRefine, *id_maps:
        for name in vars(wrapper).keys() & _ADDING_CALLS:
            _take_back_on_failure(wrapper, name)
    _import_on_unpickling(stock.Index)
    _refuse_adaptive(stock.IndexShardsIVF, "add_shard")
    _refuse_adaptive(stock.IndexShardsIVF, "addIndex")
    _refuse_adaptive(stock.IndexIVFIndependentQuantizer, "__init__")


def _extend_parameter_space(cls: Any) -> None:
    """Put our C++ subclass behind the proxy, since `explore` and nesting recurse in C++."""

    @functools.wraps(cls.__init__)
    def __init__(self: Any) -> None:
        self.this = _native.new_parameter_space().this

    cls.__init__ = __init__


def _link_on_construction(cls: Any) -> None:
    """Let an IndexIVFTQ refresh from a hand-built refinement, for as long as that lives."""
    stock_init = cls.__init__

    @functools.wraps(stock_init)
    def __init__(self: Any, *args: Any) -> None:
        stock_init(self, *args)
        if _native.contains_tq(self):
            weakref.finalize(self, _native.cut_links, _native.link_exact_sources(self))

    cls.__init__ = __init__


def _remove_through_refinements(cls: Any) -> None:
    """Reroute the call behind `remove_ids`. IndexRefine has none, and inherits that of Index."""
    stock_remove = cls.remove_ids_c

    @functools.wraps(stock_remove)
    def remove_ids_c(self: Any, sel: Any) -> Any:
        return (_native.remove_ids if _native.contains_tq(self) else stock_remove)(self, sel)

    cls.remove_ids_c = remove_ids_c


def _take_back_on_failure(cls: Any, name: str) -> None:
    """Make a call that adds all or nothing, where a wrapper fills its parts one after another."""
    stock_add = getattr(cls, name)

    @functools.wraps(stock_add)
    def add(self: Any, *args: Any) -> Any:
        if isinstance(self, IndexIVFTQ | IndexTQ) or not _native.can_take_back(self):
            return stock_add(self, *args)
        count = self.ntotal
        try:
            return stock_add(self, *args)
        except BaseException:
            _native.take_back(self, count)
            raise

    setattr(cls, name, add)


def _merge_behind_the_last_position(cls: Any) -> None:
    """An IDMap expects merged vectors to take the next positions, and an IVF index keeps ids."""
    stock_merge = cls.merge_from

    @functools.wraps(stock_merge)
    def merge_from(self: Any, otherIndex: Any, add_id: int = 0) -> None:
        if isinstance(_functions.try_extract_index_ivf(self), IndexIVFTQ):
            self.check_compatible_for_merge(otherIndex)
            # This leaves only the labels for FAISS to move.
            other: Any = _functions.downcast_index(otherIndex)
            self.index.merge_from(other.index, self.index.ntotal)
        stock_merge(self, otherIndex, add_id)

    cls.merge_from = merge_from


def _import_on_unpickling(cls: Any) -> None:
    """Make the pickle of any index with TQ in it name one of our classes in its state.

    Loading it then imports this package before FAISS reads the bytes, and FAISS ignores the entry.
    """
    stock_reduce = cls.__reduce_ex__

    def __reduce_ex__(self: Any, protocol: int) -> Any:
        parts = stock_reduce(self, protocol)
        # A subclass may pickle in a way of its own.
        if len(parts) > 2 and isinstance(state := parts[2], dict) and "this" in state:
            if _native.contains_tq(self):
                return *parts[:2], state | {"needs": IndexTQ}, *parts[3:]
        return parts

    cls.__reduce_ex__ = __reduce_ex__


def _refuse_adaptive(cls: Any, name: str) -> None:
    """Guard a wrapper that picks lists with centroids of its own, which would silently go stale."""
    stock_method = getattr(cls, name)

    @functools.wraps(stock_method)
    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        for argument in *args, *kwargs.values():
            if isinstance(argument, faiss.Index) and _native.is_tq(argument):
                if getattr(_functions.downcast_index(argument), "adaptive", False):
                    raise RuntimeError(
                        f"{cls.__name__} is not supported on an adaptive index, whose lists keep "
                        "changing. Drop _adaptive, or use the index alone or in IndexShards."
                    )
        return stock_method(self, *args, **kwargs)

    setattr(cls, name, method)
