"""Measured errors against the bounds of Theorems 1 and 2, for b Lloyd-Max bits and no sign bit.

The bounds leave out the theorems' unstated O(1/sqrt d) terms, as the paper's own arithmetic does.
Theorem 2 covers the whole sphere, which no sample does: the measured errors are lower bounds on the
worst case. The rotation is the library's, not a Haar matrix.
"""

from argparse import Namespace
from math import log, sqrt
from typing import Any

import numpy as np

from bench.datasets import Dataset, Vectors
from bench.datasets.dataset import normalized
from bench.paper.driver import Tables
from bench.paper.indexes import as_scored, estimates, flat_tq
from bench.report.results import Row

DEFAULTS = {"size": 1000, "bits": [2, 4, 6], "rotations": 300, "delta": 0.01}

# The mean squared error of the Lloyd-Max quantizer of N(0, 1), by its bits.
DISTORTION = {
    1: 0.36338,
    2: 0.11748,
    3: 0.03455,
    4: 0.009501,
    5: 0.002505,
    6: 0.000644,
    7: 0.000163,
}


def theorem_1(distortion: float, d: int, delta: float) -> float:
    return sqrt(distortion) + sqrt(8 * log(2 / delta) / (d - 2))


def theorem_2(distortion: float, nbits: int, d: int, delta: float) -> float:
    deviation = (sqrt(2 * nbits * log(2)) + 1) * sqrt(2 * log(2 / delta) / (d - 2))
    uniform = sqrt(2 * distortion * (d * log(3 * d) + log(2 / delta)) / (d - 1))
    return distortion + deviation + uniform + 2 / d


def trial(index: Any, data: Dataset, query: Vectors, distortion: float) -> list[float]:
    """Return |v - v^| for three fixed vectors, then the largest error of a score in two samples."""
    fixed = normalized(np.stack([data.base[0], np.eye(data.d)[0], np.ones(data.d)]))
    centres = as_scored(index, fixed)
    # A step from the centre of a cell towards the query is all error, until it leaves the cell.
    steps = np.linspace(0, 3 * sqrt(distortion), 30)[:, None, None]
    pushed = normalized((centres + steps * query).reshape(-1, data.d))
    worst = (np.abs(estimates(index, x, query) - x @ query.T).max() for x in (data.base, pushed))
    return [*np.linalg.norm(centres - fixed, axis=1), *worst]


def run(data: Dataset, options: Namespace) -> Tables:
    delta = options.delta
    if not 0 < delta < 1 or max(options.bits) not in DISTORTION or data.d < 3:
        raise ValueError("the bounds need --delta between 0 and 1, --bits up to 7, and d above 2")
    first: list[Row] = []
    second: list[Row] = []
    for b in options.bits:
        trials = [
            trial(flat_tq(data.d, seed, b, False), data, data.queries[:1], DISTORTION[b])
            for seed in range(options.rotations)
        ]
        errors = np.quantile(trials, 1 - delta, axis=0)
        first.append(
            _row(b, theorem_1(DISTORTION[b], data.d, delta), "real one-hot constant", errors[:3])
        )
        second.append(
            _row(b, theorem_2(DISTORTION[b], b, data.d, delta), "real pushed", errors[3:])
        )
    yield f"Theorem 1: |v - v^|, quantile {1 - delta} over rotations", first
    yield f"Theorem 2: the largest error of a score, quantile {1 - delta} over rotations", second
    by_dimension: list[Row] = [
        {
            "d": d,
            "Theorem 2": theorem_2(DISTORTION[4], 4, d, delta),
            "Cauchy-Schwarz on Theorem 1": theorem_1(DISTORTION[4], d, delta),
        }
        for d in (128, 1024, 16_384, 1_000_000)
    ]
    yield "Both bounds on a score at b = 4", by_dimension


def _row(nbits: int, bound: float, kinds: str, errors: Vectors) -> Row:
    measured = {kind: f"{error:.3f}" for kind, error in zip(kinds.split(), errors, strict=True)}
    return {
        "b": nbits,
        **measured,
        "bound": f"{bound:.3f}",
        "loose by": f"{bound / errors.max():.1f}x",
    }
