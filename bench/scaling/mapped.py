"""Search a mapped index with its pages out of the cache and in it, and then change 1% of it.

The index is filled in calls of 1,000 and saved in the cache's folder, which must be on a disk. It
stays open, and the file's pages are dropped before each cold query. Queries come one a call, on one
thread, at the default recall target. Private memory counts all that opening and changing took.
"""

import ctypes
import importlib
import mmap
import os
import resource
import tempfile
from functools import partial
from pathlib import Path

import faiss
import numpy as np

from bench import datasets, options
from bench.datasets import Ids, Vectors
from bench.measure import machine
from bench.measure.probing import K
from bench.measure.resident import Meter, in_new_process
from bench.measure.timing import best_of, search_seconds, seconds
from bench.peers.our_stream import CALL, OurStream
from bench.recall import promise
from bench.report import results, targets
from bench.report.results import Row
from bench.report.targets import Target

BLOCK_BYTES = 512
"""The unit in which `getrusage` counts what is read."""
READ, WARM, PRIVATE = "KB read a cold query", "warm time over unmapped", "% private after changes"
TARGETS = (Target(READ, most=500), Target(WARM, most=1.05), Target(PRIVATE, most=15))


def drop_pages(path: Path) -> None:
    """Take the file out of this process's page tables first, or the cache would keep its pages."""
    madvise = ctypes.CDLL(None).madvise
    for line in Path("/proc/self/maps").read_text().splitlines():
        if line.endswith(str(path)):
            start, end = (int(address, 16) for address in line.split()[0].split("-"))
            madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), mmap.MADV_DONTNEED)
    with path.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def searches(path: Path, queries: Vectors, cold_queries: int, repeats: int) -> Row:
    mapped, unmapped = (
        partial(faiss.read_index(str(path), flags).search, k=K) for flags in (faiss.IO_FLAG_MMAP, 0)
    )
    mapped(queries[-1:])  # An index may prepare itself at its first search.
    times, blocks = [], []
    for query in queries[:cold_queries, None]:
        drop_pages(path)
        before = resource.getrusage(resource.RUSAGE_SELF).ru_inblock
        times.append(1e3 * seconds(partial(mapped, query)))
        blocks.append(resource.getrusage(resource.RUSAGE_SELF).ru_inblock - before)
    mapped(queries)
    trials = {search: partial(search_seconds, search, queries, 1) for search in (mapped, unmapped)}
    warm = best_of(trials, repeats)
    return {
        # A file system in memory reads nothing, which is no measurement.
        READ: BLOCK_BYTES * float(np.mean(blocks)) / 1e3 or None,
        "cold ms, mean": float(np.mean(times)),
        "cold ms, median": float(np.median(times)),
        "warm µs": 1e6 * warm[mapped],
        WARM: warm[mapped] / warm[unmapped],
    }


def changes(path: Path, ids: Ids, vectors: Vectors) -> Row:
    """Replace the vectors of `ids`, and return private memory as a percentage of the file."""
    importlib.import_module("faiss_tq")
    with machine.threads(1):
        meter = Meter("RssAnon")
        index = faiss.read_index(str(path), faiss.IO_FLAG_MMAP)
        index.search(vectors[:1], K)
        opened = meter.held()
        for first in range(0, len(ids), CALL):
            part = slice(first, first + CALL)
            index.remove_ids(faiss.IDSelectorBatch(ids[part]))
            index.add_with_ids(vectors[part], ids[part])
        index.search(vectors[:1], K)
        size = path.stat().st_size
        return {"% private when open": 100 * opened / size, PRIVATE: 100 * meter.held() / size}


def main() -> None:
    parser = promise.parser(__doc__, queries=1000)
    parser.add_argument("dataset", nargs="?", default="minilm", help=options.DATASET_HELP)
    options.add_flag(parser, "--cold-queries", 100, "each after the pages are dropped")
    options.add_keep(parser)
    options.add_repeats(parser, 7)
    arguments = parser.parse_args()
    dataset = datasets.load(arguments.dataset).subset(arguments.size, arguments.queries)
    with machine.threads(arguments.threads):
        ours = OurStream(dataset, arguments.ours, arguments.keep)
        ours.open()
    size = len(dataset.base)
    ids = np.random.default_rng(0).choice(size, max(size // 100, 1), replace=False)
    datasets.cache_dir().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=datasets.cache_dir()) as folder, machine.threads(1):
        path = Path(folder).resolve() / "index.faiss"
        faiss.write_index(ours.index, str(path))
        private = in_new_process(partial(changes, path, ids, dataset.base[np.roll(ids, 1)]))
        timed = searches(path, dataset.queries, arguments.cold_queries, arguments.repeats)
        row = {"file MB": path.stat().st_size / 1e6, **timed, **private}
    results.publish_tables(
        arguments.output / f"mapped-{dataset.name}.json",
        {f"{dataset}: {ours}, mapped": [row], targets.TITLE: targets.verdicts(TARGETS, [row], [])},
    )
