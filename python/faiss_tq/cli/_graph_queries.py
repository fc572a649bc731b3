"""Searches of an HNSW graph for its own vectors, made as hard as those for new ones.

A query that is a node walks to itself, and finds its neighbours among its own links. That shows a
recall far above what new queries get. So while a node is the query, each link to it leads to one
of its neighbours instead, much as it would if the node had never been added.
"""

from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from faiss_tq.cli._dial import unwrapped

# The nodes that are hidden together cannot find each other, which costs their share of the recall.
_NODES_PER_QUERY = 1000


def has_graph(index: faiss.Index) -> bool:
    return isinstance(unwrapped(index)[-1], faiss.IndexHNSW)


class GraphQueries:
    """Searches `index` for the vectors that it holds under `own_ids`, and leaves it as it was."""

    def __init__(self, index: faiss.Index, own_ids: NDArray[np.int64]) -> None:
        self.index = index
        parts = unwrapped(index)
        nodes = own_ids
        for part in parts:
            if isinstance(part, faiss.IndexIDMap):
                ids = faiss.vector_to_array(part.id_map)
                order = np.argsort(ids)
                nodes = order[np.searchsorted(ids, nodes, sorter=order).clip(max=len(ids) - 1)]
        # An index with other ids than the input's still gets searched, and shows a low recall.
        nodes = nodes.clip(0, index.ntotal - 1)
        graph: Any = parts[-1].hnsw
        self._links = faiss.rev_swig_ptr(graph.neighbors.data(), graph.neighbors.size())
        places, rows, detours = _detours(graph, self._links, nodes)
        step = max(1, index.ntotal // _NODES_PER_QUERY)
        self._groups = []
        for first in range(0, len(nodes), step):
            span = slice(*np.searchsorted(rows, [first, first + step]))
            self._groups.append((slice(first, first + step), places[span], detours[span]))

    def search(self, queries: NDArray[np.float32], k: int) -> NDArray[np.int64]:
        found = np.empty((len(queries), k), np.int64)
        for rows, places, detours in self._groups:
            links = self._links[places]
            try:
                self._links[places] = detours
                found[rows] = self.index.search(queries[rows], k)[1]
            finally:
                self._links[places] = links
        return found


def _detours(
    graph: Any, links: NDArray[np.int32], nodes: NDArray[np.int64]
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.intp]]:
    """Return the places of the links to `nodes`, to which of them each leads, and a new end."""
    places = np.flatnonzero(np.isin(links, nodes))
    order = np.argsort(nodes)
    rows = order[np.searchsorted(nodes, links[places], sorter=order)]
    places, rows = places[np.argsort(rows)], np.sort(rows)

    starts, width = faiss.vector_to_array(graph.offsets).astype(np.int64), graph.nb_neighbors(0)
    owners = np.searchsorted(starts, places, side="right") - 1
    onward = links[starts[nodes[rows], None] + np.arange(width)]
    usable = (onward >= 0) & (onward != owners[:, None])
    drawn = (usable * np.random.default_rng(0).random(onward.shape)).argmax(axis=1)
    # Above the lowest level that node may be absent. A search skips a link to the link's owner.
    passes_on = usable.any(axis=1) & (places - starts[owners] < width)
    return places, rows, np.where(passes_on, onward[np.arange(len(rows)), drawn], owners)
