"""Run one of the IVF-TQ paper's experiments, on unit vectors under inner product, on one thread.

The defaults are sized for a small machine. Recall is recall@10 in percent, and "a ± b" is a mean
over seeds with its 95% interval.
"""

import argparse
import importlib
import pkgutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import faiss

from bench.datasets import NAMES, cache_dir
from bench.datasets.encoder_swap import ENCODERS
from bench.measure import machine
from bench.options import positive
from bench.paper import corpus, experiments
from bench.report import results

Tables = Iterator[tuple[str, list[results.Row]]]

_SETS = ", ".join([*NAMES, *ENCODERS])
_SOURCES = f"{_SETS}, an ann-benchmarks HDF5 file, or a .fvecs, .bvecs, .fbin, .npy file"

FLAGS: dict[str, dict[str, Any]] = {
    "data": {"help": f"the vectors: {_SOURCES}"},
    "query_file": {"help": "queries for a file of vectors; without it, the rows after the base"},
    "old_data": {"help": "other texts than --data's, and its queries, under the old encoder"},
    "size": {"type": positive, "help": "base vectors: a sample of a set, the first rows of a file"},
    "queries": {"type": positive, "help": "the number of queries"},
    "seeds": {"type": int, "nargs": "+", "help": "for k-means, the rotation and the order"},
    "nlist": {"type": positive, "help": "the number of lists"},
    "nprobe": {"type": positive, "help": "lists probed for a query"},
    "nprobes": {"type": positive, "nargs": "+", "help": "lists probed for a query"},
    "iterations": {"type": positive, "help": "of k-means, for lists and PQ; FAISS takes 10 and 25"},
    "sample": {"type": positive, "help": "the most vectors that a k-means trains on"},
    "initial": {"type": positive, "help": "vectors trained on before the stream starts"},
    "batches": {"type": positive, "help": "the rest arrives in this many batches"},
    "trajectory": {"action": "store_true", "help": "measure after every batch"},
    "orders": {"nargs": "+", "choices": ("original", "shuffled", "mean-shift"), "help": "arrival"},
    "regimes": {"nargs": "+", "choices": ("sub", "bit", "super"), "help": "PQ's memory to TQ4s's"},
    "shift": {"type": float, "help": "how far mean-shift has moved the last batch"},
    "bits": {"type": positive, "nargs": "+", "help": "b of TQ<b>s"},
    "subspaces": {"type": positive, "nargs": "+", "help": "coordinates to each byte of PQ"},
    "planes": {"type": positive, "nargs": "+", "help": "hyperplanes, for 2^planes cells"},
    "methods": {
        "nargs": "+",
        "choices": ("PQ", "OPQ", "HNSW", "ScaNN", "RaBitQ", "TQ"),
        "help": "the families to compare",
    },
    "rotations": {"type": positive, "help": "the number of random rotations"},
    "delta": {"type": float, "help": "the probability with which a bound may fail"},
    "seconds": {"type": float, "help": "for each timing; 0 builds the indexes and times nothing"},
}

DEFAULTS = {
    "data": "photo-sift",
    "query_file": None,
    "size": 100_000,
    "queries": 1000,
}


def catalog() -> dict[str, ModuleType]:
    """Return each experiment's module by the name of its command."""
    names = (module.name for module in pkgutil.iter_modules(experiments.__path__))
    return {
        name.replace("_", "-"): importlib.import_module(f"{experiments.__name__}.{name}")
        for name in names
    }


def parse(arguments: Sequence[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench paper", description=__doc__)
    commands = parser.add_subparsers(dest="name", metavar="NAME", required=True)
    for name, module in catalog().items():
        command = commands.add_parser(
            name,
            help=str(module.__doc__).splitlines()[0],
            description=module.__doc__,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        for flag, default in (DEFAULTS | module.DEFAULTS).items():
            spec = FLAGS[flag] | {"help": FLAGS[flag]["help"] + " (default: %(default)s)"}
            command.add_argument("--" + flag.replace("_", "-"), default=default, **spec)
        command.add_argument(
            "--output", type=Path, default=cache_dir() / "results", help="the folder for results"
        )
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> None:
    """Print an experiment's tables and save them as JSON."""
    options = parse(arguments)
    start = time.process_time()
    tables = {}
    with machine.threads(1), _blas_for_small_products():
        data = corpus.load(options.data, options.size, options.queries, options.query_file)
        for title, rows in catalog()[options.name].run(data, options):
            results.show(f"{title}: {data}", rows)
            tables[title] = rows
    results.save(
        options.output / f"paper-{options.name}-{data.name}-{len(data.base)}.json",
        {
            "settings": {name: value for name, value in vars(options).items() if name != "output"},
            "cpu_seconds": time.process_time() - start,
            "tables": tables,
        },
    )


@contextmanager
def _blas_for_small_products() -> Iterator[None]:
    # FAISS leaves BLAS out below a count of floats that PQ's short subvectors never reach, which
    # makes its training ten times slower and would overstate the cost of retraining.
    variables: Any = faiss.cvar
    before = variables.distance_compute_blas_threshold
    variables.distance_compute_blas_threshold = min(before, 1024)
    try:
        yield
    finally:
        variables.distance_compute_blas_threshold = before
