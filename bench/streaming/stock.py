"""What stock FAISS computes for a stream, kept on disk: no change of ours can alter it."""

import json
import time
import zlib
from collections.abc import Callable
from typing import Any

import faiss
import numpy as np

from bench.datasets import Ids, Vectors, cache_dir, exact_neighbors
from bench.datasets.cache import staged
from bench.streaming.streams import Stream

K = 10


def neighbors(stream: Stream, end: int, queries: Vectors) -> Ids:
    """The ids of each query's K nearest, once `end` vectors have arrived."""
    live = stream.live(end)
    rows = remembered(
        f"neighbors-{fingerprint(live, queries)}-{stream.metric}",
        lambda: exact_neighbors(live, queries, stream.metric, K).tolist(),
    )
    return np.array(rows, dtype=np.int64) + stream.oldest(end)


def centroids(vectors: Vectors, metric: int, nlist: int) -> tuple[Vectors, float]:
    """The centroids that FAISS trains by default for `IVF<nlist>`, and the CPU seconds it took."""

    def train() -> Any:
        index: Any = faiss.index_factory(vectors.shape[1], f"IVF{nlist},Flat", metric)
        start = time.process_time()
        index.train(vectors)
        seconds = time.process_time() - start
        return index.quantizer.reconstruct_n(0, nlist).tolist(), seconds

    rows, seconds = remembered(f"centroids-{fingerprint(vectors)}-{metric}-{nlist}", train)
    return np.array(rows, dtype=np.float32), seconds


def remembered(name: str, compute: Callable[[], Any]) -> Any:
    """The JSON value that `compute` returns, from the cache if it has run under this name."""
    path = cache_dir() / "streaming" / f"{name}.json"
    if not path.exists():
        text = json.dumps(compute())
        with staged(path) as draft:
            draft.write_text(text)
    return json.loads(path.read_text())


def fingerprint(*arrays: Vectors) -> str:
    return "-".join(f"{len(x)}-{zlib.crc32(np.ascontiguousarray(x).data):08x}" for x in arrays)
