"""The indexes that ours is measured against, behind one interface."""

from bench.peers.catalog import (
    COMPRESSED,
    FAMILIES,
    GRAPHS,
    RERANKING,
    graph_lineup,
    lineup,
    nlist_choices,
    why_absent,
)
from bench.peers.faiss_index import FaissIndex, OurIndex, add_assigned, trained_index
from bench.peers.graph import Graph
from bench.peers.method import Method
from bench.peers.our_build import OURS, OurBuild
from bench.peers.our_stream import OurStream
from bench.peers.rabitq_index import RabitqIndex

__all__ = [
    "COMPRESSED",
    "FAMILIES",
    "GRAPHS",
    "OURS",
    "RERANKING",
    "FaissIndex",
    "Graph",
    "Method",
    "OurBuild",
    "OurIndex",
    "OurStream",
    "RabitqIndex",
    "add_assigned",
    "graph_lineup",
    "lineup",
    "nlist_choices",
    "trained_index",
    "why_absent",
]
