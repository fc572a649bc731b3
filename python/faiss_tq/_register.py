"""Puts the plugin into the `faiss` module, which has no registry of index types."""

import functools
import weakref
from typing import Any

import faiss
import faiss.contrib.factory_tools

from faiss_tq import _factory_tools, _functions, _native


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
    _extend_parameter_space(faiss.ParameterSpace)
    _link_on_construction(faiss.IndexRefine)
    _link_on_construction(faiss.IndexRefineFlat)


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
