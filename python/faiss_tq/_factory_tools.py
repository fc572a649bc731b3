"""Teaches faiss.contrib.factory_tools the TQ spellings.

Its functions recurse through their module's names, so only the leaves are ours to answer.
"""

import re
from typing import Any

import faiss
import faiss.contrib.factory_tools

from faiss_tq import _native
from faiss_tq._indexes import IndexIVFTQ, IndexTQ

_tools: Any = faiss.contrib.factory_tools
_stock_code_size = _tools.get_code_size
_stock_reverse = _tools.reverse_index_factory


def get_code_size(d: int, indexkey: str) -> int:
    """The bytes of one vector's code in an index of dimension d built from a factory string."""
    if _native.mentions_tq(indexkey):
        if re.fullmatch(r"TQ\w*", indexkey):
            ivf: Any = faiss.index_factory(d, f"IVF1,{indexkey}")
            return int(ivf.code_size)
        for prefix in "L2norm,", "IVFauto,":
            if indexkey.startswith(prefix):
                return get_code_size(d, indexkey.removeprefix(prefix))
    return int(_stock_code_size(d, indexkey))


def reverse_index_factory(index: faiss.Index) -> str:
    """A factory string that builds an index like this one."""
    view: Any = faiss.downcast_index(index)
    if isinstance(view, IndexTQ):
        return view._spelling()
    if isinstance(view, IndexIVFTQ) and view._is_auto():
        return f"IVFauto,{view._spelling()}"
    if isinstance(view, IndexIVFTQ):
        # FAISS spells the coarse quantizer of a stock index that borrows ours.
        stand_in = faiss.IndexIVFFlat(view.quantizer, view.d, 1)
        stand_in.nlist = view._spelled_nlist()
        return f"{_stock_reverse(stand_in).removesuffix('Flat')}{view._spelling()}"
    if _native.contains_tq(view) and _normalises(view):
        return f"L2norm,{reverse_index_factory(view.index)}"
    return str(_stock_reverse(view))


def _normalises(index: Any) -> bool:
    """Whether this is the wrapper for cosine search, which FAISS cannot spell."""
    if not isinstance(index, faiss.IndexPreTransform) or index.chain.size() != 1:
        return False
    return isinstance(
        faiss.downcast_VectorTransform(index.chain.at(0)), faiss.NormalizationTransform
    )
