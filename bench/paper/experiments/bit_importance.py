"""Bit importance: the recall lost when one bit flips in a share of the coordinates' codes.

For TQ the bits are those of a level's number in ascending order, as in the paper.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bench.datasets import Dataset
from bench.paper.corpus import fingerprint
from bench.paper.driver import Tables
from bench.paper.indexes import Layout, ivf_pq, ivf_tq
from bench.paper.intervals import interval
from bench.paper.memo import remembered
from bench.paper.scoring import score
from bench.report.results import Row

DEFAULTS = {
    "size": 20_000,
    "seeds": [42],
    "bits": [5],
    "subspaces": [2, 1],
    "nlist": 160,
    "nprobe": 20,
    "iterations": 10,
    "sample": 10_240,
}

SHARES = (0.05, 0.1, 0.2)
PQ_MASKS = {"top bit": 128, "middle bit": 16, "lowest bit": 1, "random byte": None}

Bytes = NDArray[np.uint8]


def flip_levels(codes: Bytes, masks: Bytes, stored_bits: int) -> Bytes:
    """Return TQ codes with the number of coordinate j's level in row i XORed by `masks[i, j]`."""
    n, d = masks.shape
    width, half = stored_bits - 1, 1 << (stored_bits - 1)
    sign_bytes, scalar_bytes = (d + 7) // 8, 8
    signs, magnitudes, scalars = np.split(codes, [sign_bytes, -scalar_bytes], axis=1)
    positive = np.unpackbits(signs, axis=1, count=d, bitorder="little")
    bits = np.unpackbits(magnitudes, axis=1, count=d * width, bitorder="little")
    magnitude = np.packbits(bits.reshape(n, d, width), axis=2, bitorder="little")[..., 0]
    level = np.where(positive, half + magnitude, half - 1 - magnitude) ^ masks
    magnitude = np.where(level >= half, level - half, half - 1 - level)
    bits = np.unpackbits(magnitude[..., None], axis=2, count=width, bitorder="little")
    streams = (
        np.packbits(x, axis=1, bitorder="little") for x in (level >= half, bits.reshape(n, -1))
    )
    return np.hstack([*streams, scalars])


def losses(
    index: Any,
    data: Dataset,
    seed: int,
    fields: int,
    masks: dict[str, int | None],
    flip: Callable[[Bytes, Bytes], Bytes],
) -> dict[str, list[float]]:
    """Return, for each mask, the recall of the intact codes and then its change at each share."""
    rng = np.random.default_rng(seed)
    lists, codes = np.hsplit(index.sa_encode(data.base), [index.coarse_code_size()])
    shape = len(codes), fields

    def recall(stored: Bytes) -> float:
        index.reset()
        index.add_sa_codes(np.hstack([lists, stored]), np.arange(len(stored)))
        return score(index, data)["recall"]

    def damaged(mask: int | None, share: float) -> Bytes:
        pattern = rng.integers(256, size=shape) if mask is None else mask
        return flip(codes, np.where(rng.random(shape) < share, pattern, 0).astype(np.uint8))

    intact = recall(codes)
    return {
        name: [intact, *(recall(damaged(mask, share)) - intact for share in SHARES)]
        for name, mask in masks.items()
    }


def run(data: Dataset, options: Namespace) -> Tables:
    def tq(layout: Layout, nbits: int) -> dict[str, list[float]]:
        index = ivf_tq(layout.centroids(data.base), layout, nbits)
        masks: dict[str, int | None] = {"top bit": 1 << nbits, "lowest bit": 2, "half-bin bit": 1}
        flip = partial(flip_levels, stored_bits=nbits + 1)
        return losses(index, data, layout.seed, data.d, masks, flip)

    def pq(layout: Layout, width: int) -> dict[str, list[float]]:
        index = ivf_pq(layout.centroids(data.base), layout, data.base, width)
        return losses(index, data, layout.seed, index.pq.M, PQ_MASKS, np.bitwise_xor)

    layouts = Layout.each(options)
    arms = {f"paper's TQ{b}s": [tq(layout, b) for layout in layouts] for b in options.bits}
    settings = "bit importance", SHARES, fingerprint(data.base), fingerprint(data.queries)
    for width in options.subspaces:
        arms[f"PQ{data.d // width}"] = [
            remembered((settings, layout, width), partial(pq, layout, width)) for layout in layouts
        ]
    headings = ["intact", *(f"{share:.0%} flipped" for share in SHARES)]
    rows: list[Row] = [
        {"index": name, "bit": bit}
        | {heading: interval([run[bit][i] for run in runs]) for i, heading in enumerate(headings)}
        for name, runs in arms.items()
        for bit in runs[0]
    ]
    yield "Change in recall", rows
