"""A rejected idea: cells cut by random hyperplanes, which need no training, in place of k-means.

Each partition is measured at each --nprobes on the set as it is, and after the rotation of the
stream. Cells differ in size, so compare recall at equal counts of scanned codes.
"""

from argparse import Namespace

import numpy as np
from scipy.stats import ortho_group

from bench.datasets import Dataset, Vectors
from bench.datasets.dataset import normalized
from bench.paper import streams
from bench.paper.driver import Tables
from bench.paper.indexes import filled, ivf_tq
from bench.paper.intervals import interval
from bench.paper.scoring import Score, column, score
from bench.paper.streams import Stream
from bench.report.results import Row

DEFAULTS = streams.DEFAULTS | {
    "size": 50_000,
    "initial": 10_000,
    "seeds": [42],
    "planes": [8, 10, 12],
    "nprobes": [10, 80],
}


def canonical_centres(d: int, planes: int, seed: int) -> Vectors:
    """Return each cell's sum of signed normals, at unit length.

    The normals are orthonormal, so a vector's nearest centre is that of the cell which it lies in.
    """
    if planes > min(d, 16):
        raise ValueError(f"--planes is {planes}; the most is {min(d, 16)}")
    # A stream's rotation is drawn from `seed` itself, and the planes must not depend on it.
    normals = ortho_group.rvs(d, random_state=seed + 1)[:planes]
    sides = 2 * (np.arange(2**planes)[:, None] >> np.arange(planes) & 1) - 1
    return normalized(sides @ normals)


def sweep(stream: Stream, planes: int | None, nprobes: list[int]) -> list[Score]:
    layout, data = stream.layout, stream.checkpoints[stream.ends[-1]]
    if planes is None:
        centres = layout.centroids(stream.initial)
    else:
        centres = canonical_centres(data.d, planes, layout.seed)
    index = filled(ivf_tq(centres, layout), data.base)
    scores = []
    for nprobe in nprobes:
        index.nprobe = nprobe
        scores.append(score(index, data))
    return scores


def run(data: Dataset, options: Namespace) -> Tables:
    static = [stream.shuffled() for stream in Stream.each(data, options)]
    for title, each in (("Static", static), ("Rotated", [stream.rotated() for stream in static])):
        rows: list[Row] = []
        for planes in (None, *options.planes):
            nprobes = options.nprobes if planes else [options.nprobe]
            runs = [sweep(stream, planes, nprobes) for stream in each]
            rows += [
                {
                    "cells": f"{planes} hyperplanes" if planes else f"{options.nlist} by k-means",
                    "nprobe": nprobe,
                    "recall": interval(column(scores)),
                    "codes a query": round(np.mean(column(scores, "scanned"))),
                }
                for nprobe, *scores in zip(nprobes, *runs, strict=True)
            ]
        yield title, rows
