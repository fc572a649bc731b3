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
            flat = faiss.index_factory(d, indexkey.removesuffix("_adaptive"))
            return flat.sa_code_size()
        if indexkey.startswith("L2norm,"):
            return get_code_size(d, indexkey.removeprefix("L2norm,"))
    return int(_stock_code_size(d, indexkey))


def reverse_index_factory(index: faiss.Index) -> str:
    """A factory string that builds an index like this one."""
    index = faiss.downcast_index(index)
    if isinstance(index, IndexTQ):
        return index._spelling()
    if isinstance(index, IndexIVFTQ):
        # FAISS spells the coarse quantizer of a stock index that borrows ours.
        stand_in: Any = faiss.IndexIVFFlat()  # type: ignore[call-arg]
        stand_in.quantizer, stand_in.nlist = index.quantizer, index._spelled_nlist()
        return f"{_stock_reverse(stand_in).removesuffix('Flat')}{index._spelling()}"
    if _native.contains_tq(index) and _normalises(index):
        return f"L2norm,{reverse_index_factory(index.index)}"  # type: ignore[attr-defined]
    return str(_stock_reverse(index))


def _normalises(index: Any) -> bool:
    """Whether this is the wrapper for cosine search, which FAISS cannot spell."""
    if not isinstance(index, faiss.IndexPreTransform) or index.chain.size() != 1:
        return False
    return isinstance(
        faiss.downcast_VectorTransform(index.chain.at(0)), faiss.NormalizationTransform
    )
