"""The Python class of our blocked inverted lists."""

from typing import Any

import faiss

from faiss_tq import _native


class TQInvertedLists(faiss.InvertedLists):
    """The lists of an IndexIVFTQ. They take and hand out row-major codes, like any others."""

    def permute_invlists(self, permutation: Any) -> None:
        """Move list ``permutation[i]`` to place i. Takes a ``faiss.swig_ptr`` of int64."""
        _native.permute_invlists(self, permutation)
