"""The options that `build` and `eval` share: which vectors, by which metric."""

import argparse
import math
from pathlib import Path

from faiss_tq.cli._inputs import EXTENSIONS, Selection, Source
from faiss_tq.cli._task import METRICS

_HDF5_DISTANCES = {"euclidean": "l2", "angular": "cosine", "dot": "ip"}


def add_arguments(parser: argparse.ArgumentParser, metavar: str) -> None:
    add = parser.add_argument
    add(
        "inputs",
        type=Path,
        nargs="+",
        metavar=metavar,
        help=f"a FAISS index, a folder of Parquet parts, or a file: {', '.join(EXTENSIONS)}",
    )
    add(
        "--metric",
        type=str.lower,
        choices=METRICS,
        help="default: the one that an index or an HDF5 file names, else l2",
    )
    add(
        "--column",
        "--array",
        metavar="NAME",
        help="the column or array of the vectors, or their coordinates as FIRST..LAST or A,B,C",
    )
    add("--id-column", metavar="NAME", help="the column or array of the ids, or none")


def source(args: argparse.Namespace, with_ids: bool) -> Source:
    if (args.id_column or "").lower() == "none":
        return Source(args.inputs, Selection(args.column))
    return Source(args.inputs, Selection(args.column, args.id_column, with_ids))


def metric(args: argparse.Namespace, source: Source, default: str = "l2") -> str:
    distance = source.origin.distance
    if args.metric or distance is None:
        return str(args.metric or default)
    name = _HDF5_DISTANCES.get(distance.lower(), distance.lower())
    if name not in METRICS:
        raise ValueError(
            f"{source.name} names the distance {distance!r}, which TQ does not support. "
            f"Choose one of {', '.join(METRICS)} with --metric."
        )
    return name


def positive(text: str) -> int:
    try:
        value = int(text)
    except ValueError:
        value = 0
    if not 0 < value < 2**31:
        raise argparse.ArgumentTypeError(f"{text} is not a whole number from 1 to {2**31 - 1}")
    return value


def fraction(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value <= 1:
        raise argparse.ArgumentTypeError(f"{text} is not above 0 and at most 1; for 95% give 0.95")
    return value
