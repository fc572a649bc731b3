"""Recovery from a random rotation of the stream, with and without re-ranking the best 50.

The paper's Adaptive IVF-TQ refreshes after each batch, from its codes, or from raw vectors where it
keeps them for re-ranking.
"""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from bench.datasets import Dataset, Vectors
from bench.paper import streams
from bench.paper.driver import Tables
from bench.paper.streams import Stream, contrast, summary

DEFAULTS = streams.DEFAULTS


def from_codes(index: Any, _: Vectors) -> Any:
    index.refresh()
    return index


def from_raw(index: Any, seen: Vectors) -> Any:
    index.refresh(source=seen)
    return index


def run(data: Dataset, options: Namespace) -> Tables:
    each = [replace(s.shuffled().rotated(), rerank=True) for s in Stream.each(data, options)]
    refreshed, retrained = "paper's TQ4s, refreshed from codes", f"PQ{data.d}, retrained"
    arms = {
        "IVF,Flat, frozen": [stream.exact() for stream in each],
        "paper's TQ4s, frozen": [stream.tq() for stream in each],
        refreshed: [stream.tq(from_codes) for stream in each],
        "paper's TQ4s, refreshed from raw": [stream.tq(from_raw) for stream in each],
        "TQ4s_adaptive": [stream.tq(paper=False, adaptive=True) for stream in each],
        f"PQ{data.d}, stale": [stream.pq(1, 8, retrain=False) for stream in each],
        retrained: [stream.pq(1, 8, retrain=True) for stream in each],
    }
    yield "Recovery from rotation", summary(arms, each)
    yield (
        "Final recall",
        [contrast(arms, refreshed, o) for o in ("paper's TQ4s, frozen", retrained)],
    )
