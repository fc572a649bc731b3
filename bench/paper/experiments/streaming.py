"""Streaming ingestion against IVF-PQ, stale and retrained, at three sizes of PQ code.

`IVF,Flat` on the same lists is the control: its change is what coverage does to recall, and what
another index loses beside it is due to compression.
"""

from argparse import Namespace

from bench.datasets import Dataset
from bench.paper import streams
from bench.paper.driver import Tables
from bench.paper.streams import Stream, contrast, summary

DEFAULTS = streams.DEFAULTS | {
    "orders": ["original", "shuffled", "mean-shift"],
    "regimes": ["sub", "bit", "super"],
    "shift": 0.4,
}

# Coordinates to a subvector and its bits: 4, 5 and 8 bits a coordinate against TQ4s's 5.
REGIMES = {"sub": (2, 8), "bit": (2, 10), "super": (1, 8)}


def run(data: Dataset, options: Namespace) -> Tables:
    for order in options.orders:
        each = Stream.each(data, options)
        if order == "shuffled":
            each = [stream.shuffled() for stream in each]
        elif order == "mean-shift":
            each = [stream.mean_shifted(options.shift) for stream in each]
        arms = {
            "IVF,Flat": [stream.exact() for stream in each],
            "paper's TQ4s": [stream.tq() for stream in each],
            "default TQ4s": [stream.tq(paper=False) for stream in each],
        }
        contrasts = []
        for regime in options.regimes:
            stale, retrained = f"{regime}-matched PQ, stale", f"{regime}-matched PQ, retrained"
            arms[stale] = [stream.pq(*REGIMES[regime], retrain=False) for stream in each]
            arms[retrained] = [stream.pq(*REGIMES[regime], retrain=True) for stream in each]
            contrasts += [contrast(arms, "paper's TQ4s", stale), contrast(arms, retrained, stale)]
        yield f"Streaming, {order}", summary(arms, each)
        yield f"Final recall, {order}", contrasts
