"""Encoder swap: train under the old encoder, then stream and query under the new one.

The default is the paper's gentle swap, from all-MiniLM-L6-v2 to all-MiniLM-L12-v2. The index starts
with --initial vectors of --old-data, and --size vectors of --data follow. The first run embeds
that many sentences, which is slow. Where the sets' dimensions differ, the wider is projected to the
narrower by a random orthonormal matrix.
"""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from bench.datasets import Dataset, with_dimension
from bench.paper import corpus, streams
from bench.paper.driver import Tables
from bench.paper.streams import Stream, contrast, summary

DEFAULTS = streams.DEFAULTS | {
    "data": "minilm-l12",
    "old_data": "minilm-l6",
    "size": 160_000,
    "initial": 40_000,
    "nlist": 200,
    "subspaces": [2],
}


def run(data: Dataset, options: Namespace) -> Tables:
    old = corpus.load(options.old_data, options.initial, options.queries)
    if len(old.base) < options.initial:
        raise ValueError(f"--initial is {options.initial}; {old.name} has only {len(old.base)}")
    d = min(old.d, data.d)
    old, new = with_dimension(old, d), with_dimension(data, d)
    each = Stream.each(replace(new, base=np.concatenate([old.base, new.base])), options)
    arms = {
        "IVF,Flat": [stream.exact() for stream in each],
        "paper's TQ4s": [stream.tq() for stream in each],
        "default TQ4s": [stream.tq(paper=False) for stream in each],
        "TQ4s_adaptive": [stream.tq(paper=False, adaptive=True) for stream in each],
    }
    contrasts = []
    for width in options.subspaces:
        stale, retrained = f"PQ{d // width}, stale", f"PQ{d // width}, retrained"
        arms[stale] = [stream.pq(width, 8, retrain=False) for stream in each]
        arms[retrained] = [stream.pq(width, 8, retrain=True) for stream in each]
        contrasts += [contrast(arms, "paper's TQ4s", pq) for pq in (stale, retrained)]
    cosine = np.einsum("ij,ij->i", old.queries, new.queries).mean()
    yield f"Swap from {old.name}, mean cosine {cosine:.2f}", summary(arms, each)
    yield "Final recall", contrasts
