"""`faiss-tq eval`: what would I get on my data?"""

import argparse
import math
import os
from pathlib import Path

from faiss_tq.cli import _candidates, _report
from faiss_tq.cli._comparison import Plan, compare
from faiss_tq.cli._errors import Exit
from faiss_tq.cli._formats import EXTENSIONS
from faiss_tq.cli._progress import Progress
from faiss_tq.cli._task import METRICS, hold_out
from faiss_tq.cli.vectors import _sample_vectors

SUMMARY = "measure recall, speed and size on your own vectors"
DESCRIPTION = (
    "Hold out queries, find their exact neighbours, and measure TQ indexes beside FAISS's IVF-PQ "
    "on the same centroids."
)

_TQ_CODES = ("TQ2", "TQ4", "TQ4s", "TQ6", "TQ8")
_HDF5_DISTANCES = {"euclidean": "l2", "angular": "cosine", "dot": "ip"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("vectors", type=Path, metavar="VECTORS", help=f"a file: {', '.join(EXTENSIONS)}")
    add(
        "--recall",
        type=_fraction,
        metavar="R",
        help="name the factory string and nprobe that reach this recall, such as 0.95",
    )
    add(
        "--metric",
        type=str.lower,
        choices=METRICS,
        help="default: the distance that an HDF5 file names, else l2",
    )
    add("-k", type=_positive, default=10, help="neighbours a query (default: 10)")
    add(
        "--codes",
        nargs="+",
        metavar="CODE",
        help=f'what follows "IVFn," in each index (default: {" ".join(_TQ_CODES)} and two PQs)',
    )
    add("--nlist", type=_positive, metavar="N", help="lists (default: about the size's root)")
    add(
        "--nprobe",
        type=_positive,
        nargs="+",
        metavar="N",
        help="values to measure (default: powers of two until recall levels off)",
    )
    add(
        "--size",
        type=_positive,
        default=1_000_000,
        metavar="N",
        help="use a random sample of at most N vectors (default: 1000000)",
    )
    add(
        "--queries",
        type=_positive,
        metavar="N",
        help="vectors to hold out (default: 1000, or a tenth if that is fewer)",
    )
    add("--threads", type=_positive, default=1, metavar="N", help="search threads (default: 1)")
    add("--array", metavar="NAME", help="the array of an HDF5 file (default: train)")
    _report.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    _report.check(args)
    if args.threads > (cpus := os.cpu_count() or 1):
        raise ValueError(f"--threads is {args.threads}; this machine has {cpus} CPUs")
    with Progress() as progress:
        progress.show(f"reading {args.vectors.name}")
        vectors, total, distance = _sample_vectors(args.vectors, args.size, args.array)
        metric = args.metric or _metric_of(args.vectors, distance)
        plan = _plan(args, len(vectors), vectors.shape[1], metric)
        task = hold_out(vectors, metric, args.k, args.queries, progress)
        if plan.nlist > len(task.base):
            raise ValueError(
                f"--nlist is {plan.nlist:,}; the most is the {len(task.base):,} vectors indexed"
            )
        comparison = compare(args.vectors.name, total, task, plan, progress)
    _report.write(comparison, args)
    missed = args.recall is not None and comparison.choice is None
    return Exit.RECALL_NOT_REACHED if missed else Exit.OK


def _plan(args: argparse.Namespace, size: int, d: int, metric: str) -> Plan:
    nlist = args.nlist or _candidates.default_nlist(size)
    codes = args.codes or [*_TQ_CODES, *_candidates.pq_codes(d)]
    # A misspelling fails here, and not after minutes of measuring the codes before it.
    for code in codes:
        _candidates.empty_index(d, metric, _candidates.factory_string(metric, nlist, code))
    nprobes = sorted({min(nprobe, nlist) for nprobe in args.nprobe or ()})
    return Plan(codes, nlist, nprobes, args.recall, args.threads)


def _metric_of(path: Path, distance: str | None) -> str:
    if distance is None:
        return "l2"
    metric = _HDF5_DISTANCES.get(distance.lower(), distance.lower())
    if metric not in METRICS:
        raise ValueError(
            f"{path} names the distance {distance!r}, which TQ does not support. "
            f"Choose one of {', '.join(METRICS)} with --metric."
        )
    return metric


def _positive(text: str) -> int:
    try:
        value = int(text)
    except ValueError:
        value = 0
    if not 0 < value < 2**31:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number from 1 to {2**31 - 1}")
    return value


def _fraction(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value <= 1:
        raise argparse.ArgumentTypeError(f"{text} is not above 0 and at most 1; for 95% give 0.95")
    return value
