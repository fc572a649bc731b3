"""The Python class of an IndexIVFTQ's direct map."""

from typing import Any

import faiss

from faiss_tq import _native

_STOCK: Any = faiss.DirectMap  # type: ignore[attr-defined]


def _filled_on_reading(name: str) -> property:
    stock = getattr(_STOCK, name)

    def read(self: Any) -> Any:
        _native.fill_direct_map(self._index)
        return stock.fget(self)

    return property(read, stock.fset, doc=stock.__doc__)


class DirectMap(_STOCK):  # type: ignore[misc]
    """FAISS's map from ids to places.

    A spilled or an adaptive index has a map of its own, and each change empties this one. Reading
    `array` or `hashtable` fills it again, which visits every vector, and `get` needs no filling.
    """

    _index: faiss.Index

    array = _filled_on_reading("array")
    hashtable = _filled_on_reading("hashtable")

    def get(self, id: int) -> int:
        """Return the place of an id: its list in the upper 32 bits, and its offset in the lower."""
        return _native.place_of(self._index, id)

    def remove_ids(self, sel: faiss.IDSelector, invlists: faiss.InvertedLists) -> int:
        """Remove from the lists, as FAISS does. The index's own `remove_ids` is far faster."""
        _native.fill_direct_map(self._index)
        return int(super().remove_ids(sel, invlists))
