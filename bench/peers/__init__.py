"""The indexes that ours is measured against, behind one interface."""

from bench.peers.catalog import COMPRESSED, FAMILIES, RERANKING, lineup, nlist_choices, why_absent
from bench.peers.faiss_index import FaissIndex, OurIndex, add_assigned, trained_index
from bench.peers.method import Method
from bench.peers.rabitq_index import RabitqIndex

__all__ = [
    "COMPRESSED",
    "FAMILIES",
    "RERANKING",
    "FaissIndex",
    "Method",
    "OurIndex",
    "RabitqIndex",
    "add_assigned",
    "lineup",
    "nlist_choices",
    "trained_index",
    "why_absent",
]
