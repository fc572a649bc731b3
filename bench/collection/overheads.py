"""What the collection adds to the bare index and to a bare commit."""

import sqlite3
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import faiss
import numpy as np

import faiss_tq
from bench.collection.stores import CALL, Ours
from bench.collection.usage import Usage, bytes_in
from bench.collection.workload import Records
from bench.datasets import Dataset, Vectors
from bench.measure import machine
from bench.measure.probing import K
from bench.measure.resident import Meter, in_new_process
from bench.measure.timing import best_of, seconds
from bench.peers.our_stream import AUTO
from bench.report.results import Row

UPSERT = 8
"""The vectors of a small upsert."""


def replacements(corpus: Records, count: int, seed: int = 0) -> list[Records]:
    """Upserts that store random rows again, so that the true neighbours stay the same."""
    rng = np.random.default_rng(seed)
    return [corpus[rng.choice(len(corpus.rows), UPSERT, replace=False)] for _ in range(count)]


def bare_load(dataset: Dataset, corpus: Records, ours: Row) -> Row:
    index = faiss.index_factory(dataset.d, AUTO, dataset.metric)
    start = Usage.now()
    for part in corpus.parts(CALL):
        index.add_with_ids(part.vectors, part.rows)
    bare = Usage.now().since(start)
    return {
        "vectors a second": len(corpus.rows) / ours["load s"],
        "the bare index's": len(corpus.rows) / bare.seconds,
        "rate over bare": bare.seconds / ours["load s"],
        "the same in CPU time": bare.cpu_seconds / ours["load CPU s"],
    }


def searches(store: Ours, queries: Vectors) -> Row:
    store.collection.checkpoint()
    index = _mapped(store)
    with faiss_tq.Collection(store.collection.path, readonly=True) as reader:
        loops = {
            "bare": lambda: [index.search(query, K) for query in queries[:, None]],
            "ours": lambda: [len(reader.search(query, K)) for query in queries],
        }
        best = best_of({name: partial(seconds, loop) for name, loop in loops.items()}, 21)
    bare, ours = (1e6 * best[name] / len(queries) for name in loops)
    return {
        "search µs": ours,
        "the bare index's": bare,
        "µs more": ours - bare,
        "search over its bound": ours / max(1.5 * bare, bare + 80),
    }


def upserts(store: Ours, corpus: Records) -> Row:
    """Go on for twice the changes that make a checkpoint due."""
    collection = store.collection
    calls = replacements(corpus, max(len(corpus.rows) // 16 // UPSERT, 20))
    store.upsert(calls[0])
    checkpoint = seconds(collection.checkpoint)
    index = _mapped(store)

    def in_index(records: Records) -> None:
        index.remove_ids(faiss.IDSelectorArray(records.rows))
        index.add_with_ids(records.vectors, records.rows)

    index.add_with_ids(corpus.vectors[:0], corpus.rows[:0])
    own = np.median([seconds(partial(in_index, records)) for records in calls[:500]])
    commit = _bare_commit(collection.path.parent / "bare.sqlite")
    arguments = [(records.keys(), records.vectors, records.metadata()) for records in calls]
    start = Usage.now()
    used = np.array([Usage.of(partial(collection.upsert, *each)) for each in arguments])
    total = Usage.now().since(start)
    median = float(np.median(used[:, 0]))
    return {
        "upsert ms, median": 1e3 * median,
        "99th percentile": 1e3 * float(np.percentile(used[:, 0], 99)),
        "longest": 1e3 * float(used[:, 0].max()),
        "a checkpoint's ms": 1e3 * checkpoint,
        "a bare commit's": 1e3 * commit,
        "the index's own": 1e3 * float(own),
        "upsert over its bound": median / float(5 * commit + own),
        "longest over a checkpoint": float(used[:, 0].max()) / checkpoint,
        "KB written, median": float(np.median(used[:, 3])) / 1e3,
        "mean, with checkpoints": total.written / len(calls) / 1e3,
    }


def openings(store: Ours, corpus: Records, query: Vectors) -> list[Row]:
    """Open it just after a checkpoint, and just before the next is due."""
    folder, rows = store.collection.path, []
    store.collection.checkpoint()
    for calls in [], replacements(corpus, len(corpus.rows) // 33 // UPSERT, seed=1):
        for records in calls:
            store.upsert(records)
        opened = in_new_process(partial(_open, folder, query))
        rows.append({"changes to replay": UPSERT * len(calls), **opened})
    return rows


def _open(folder: Path, query: Vectors) -> Row:
    with machine.threads(1):
        meter, start = Meter("RssAnon"), time.perf_counter()
        with faiss_tq.Collection(folder, readonly=True) as reader:
            opened = time.perf_counter() - start
            first = seconds(partial(reader.search, query))
            while Usage.of(partial(time.sleep, 0.05)).cpu_seconds > 0.005:
                pass  # It is still replaying in the background.
            private = 100 * meter.held() / bytes_in(folder)
            where = {"tenant": "t0", "date": {"$gte": 0}}
            return {
                "open s": opened,
                "first search s": first,
                "both s": opened + first,
                "% private": private,
                "first filter on two fields s": seconds(partial(reader.search, query, K, where)),
                "% private then": 100 * meter.held() / bytes_in(folder),
            }


def _mapped(store: Ours) -> faiss.Index:
    (path,) = store.collection.path.glob("*.index")
    return faiss.read_index(str(path), faiss.IO_FLAG_MMAP)


def _bare_commit(path: Path) -> float:
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE t (n)"
        )
        commit = partial(connection.execute, "INSERT INTO t VALUES (1)")
        return float(np.median([seconds(commit) for _ in range(300)]))
