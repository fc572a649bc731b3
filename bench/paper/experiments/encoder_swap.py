"""Encoder swap: train under the old encoder, then stream and query under the new one.

Row i of --old-data and of --data is the same text. Where their dimensions differ, the wider set is
projected to the narrower by a random orthonormal matrix.
"""

from argparse import Namespace
from dataclasses import replace

import numpy as np

from bench.datasets import Dataset, with_dimension
from bench.paper import corpus, streams
from bench.paper.driver import Tables
from bench.paper.streams import Stream, contrast, summary

DEFAULTS = streams.DEFAULTS | {
    "data": "text-minilm",
    "old_data": "text-wordllama",
    "size": 20_000,
    "initial": 4000,
    "nlist": 64,
    "subspaces": [2],
}


def run(data: Dataset, options: Namespace) -> Tables:
    old = corpus.load(options.old_data, options.size, options.queries)
    size, d = min(len(old.base), len(data.base)), min(old.d, data.d)
    old, new = with_dimension(old, d), with_dimension(data, d)
    each = []
    for stream in Stream.each(replace(new, base=new.base[:size]), options):
        rows = np.random.default_rng(stream.layout.seed).permutation(size)
        before, after = np.split(rows, [options.initial])
        base = np.concatenate([old.base[before], new.base[after]])
        each.append(stream.with_vectors(base, new.queries))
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
    cosine = np.einsum("ij,ij->i", old.base[:size], new.base[:size]).mean()
    yield f"Swap from {old.name}, mean cosine {cosine:.2f}", summary(arms, each)
    yield "Final recall", contrasts
