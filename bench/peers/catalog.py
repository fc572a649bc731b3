"""Each peer, with the build-time settings that it may choose from."""

import functools
import importlib.util
import math
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence

import faiss
import numpy as np

from bench.datasets import Dataset
from bench.peers.faiss_index import FaissIndex
from bench.peers.method import Method
from bench.peers.rabitq_index import RabitqIndex
from bench.peers.scann_index import ScannIndex
from bench.peers.turbovec_index import TurbovecIndex

COMPRESSED = ("rabitqlib", "RaBitQfs", "SQfs", "IVF-PQ", "turbovec")
RERANKING = ("PQfs-Refine", "ScaNN")
FAMILIES = COMPRESSED + RERANKING

RABITQ_BITS = (4, 5, 6)


def nlist_choices(dataset: Dataset) -> tuple[int, int]:
    """Return about one and four times the root of the set's size, as 1,000 times a power of 2."""
    nlist = max(1, int(1000 * 2.0 ** math.ceil(math.log2(math.sqrt(len(dataset.base)) / 1000))))
    return nlist, 4 * nlist


def lineup(
    dataset: Dataset, nlists: Sequence[int], families: Sequence[str] = FAMILIES
) -> tuple[list[Method], dict[str, str]]:
    """Return the peers that can run, not yet built, and the reason for each family that cannot."""
    methods: list[Method] = []
    absent = {}
    for family in families:
        members = list(_members(family, dataset, nlists))
        why = _why_unfit(family, dataset) or why_absent(members[0].module)
        if why:
            absent[family] = why
        else:
            methods += members
    return methods, absent


@functools.cache
def why_absent(module: str) -> str | None:
    """Say why a module cannot be imported here, or return None if it can."""
    if importlib.util.find_spec(module) is None:
        return f"{module} is not installed"
    if module in sys.modules:
        return None
    # A wheel built for a newer CPU kills the process that imports it.
    trial = subprocess.run(
        [sys.executable, "-c", f"import {module}"], capture_output=True, text=True, check=False
    )
    if trial.returncode == -signal.SIGILL:
        return f"{module} needs instructions that this CPU lacks"
    if trial.returncode != 0:
        cause = trial.stderr.strip().rpartition("\n")[2] or f"exit code {trial.returncode}"
        return f"{module} cannot be imported: {cause}"
    return None


def _why_unfit(family: str, dataset: Dataset) -> str | None:
    if family == "rabitqlib" and dataset.d < 64:
        return "it needs at least 64 dimensions"
    if family == "turbovec" and dataset.metric == faiss.METRIC_L2:
        return "it ranks by inner product only"
    if family == "turbovec" and dataset.d % 8:
        return "it needs a multiple of 8 dimensions"
    return None


def _members(family: str, dataset: Dataset, nlists: Sequence[int]) -> Iterator[Method]:
    if family == "turbovec":
        yield TurbovecIndex(dataset)
        return
    d = dataset.d
    plain = _metric_for_plain_codes(dataset)
    blocks = (2,) if d < 256 else (2, 4)
    for nlist in nlists:
        if family == "rabitqlib":
            yield from (RabitqIndex(dataset, bits, nlist) for bits in RABITQ_BITS)
        elif family == "RaBitQfs":
            yield from (FaissIndex(dataset, family, f"RR,RaBitQfs{b}", nlist) for b in RABITQ_BITS)
        elif family == "SQfs":
            yield from (FaissIndex(dataset, family, f"SQ{b}fs", nlist, plain) for b in (4, 6))
        elif family == "IVF-PQ":
            yield FaissIndex(dataset, family, f"PQ{_subvectors(d, 2)}np", nlist, plain)
            yield FaissIndex(dataset, family, f"PQ{d}x4fsr", nlist, plain)
        elif family == "PQfs-Refine":
            for block in blocks:
                spelling = f"PQ{_subvectors(d, block)}x4fs,Refine(SQ8)"
                yield FaissIndex(dataset, family, spelling, nlist, plain)
        elif family == "ScaNN":
            for metric in sorted({dataset.metric, plain}):
                yield from (ScannIndex(dataset, block, nlist, metric) for block in blocks)
        else:
            raise ValueError(f"no peer is called {family!r}; choose from {', '.join(FAMILIES)}")


def _metric_for_plain_codes(dataset: Dataset) -> int:
    """Choose for a peer that has no correction for its codes' error.

    Unit vectors rank alike under both metrics. The error of L2 grows with |q - x| and that of the
    inner product with |q|, so L2 gives the better recall where neighbours are close.
    """
    queries, nearest = dataset.queries, dataset.base[dataset.neighbors[:, 0]]
    unit = np.allclose(np.linalg.norm(nearest, axis=1), 1)
    close = unit and np.median(np.einsum("ij,ij->i", queries, nearest)) > 0.85
    return faiss.METRIC_L2 if close else dataset.metric


def _subvectors(d: int, block: int) -> int:
    """Return the fewest equal parts of `d` coordinates that hold at most `block` each."""
    return d // max(size for size in range(1, block + 1) if d % size == 0)
