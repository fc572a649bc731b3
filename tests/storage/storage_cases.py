"""Small indexes for the storage tests, and ways to compare and to isolate them."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import faiss
import numpy as np

import faiss_tq  # noqa: F401

D = 20
L2, IP = faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT


def vectors(n, seed=0, d=D):
    return np.random.default_rng(seed).standard_normal((n, d), dtype=np.float32)


def build(description, metric=L2, n=1500, d=D):
    index = faiss.index_factory(d, description, metric)
    x = vectors(n, d=d)
    if not index.is_trained:
        index.train(x[:700])
    if description.startswith("IDMap"):
        index.add_with_ids(x, np.arange(n) * 2**33 - 5)
    else:
        index.add(x)
    if (ivf := faiss.try_extract_index_ivf(index)) is not None:
        ivf.nprobe = 3
    return index


def drifted(description, metric, each=400):
    """An adaptive index with moved vectors, retired anchors and exact copies."""
    index = faiss.index_factory(D, description, metric)
    index.train(vectors(200))
    for step in range(4):
        index.add(vectors(each, seed=step) + np.float32(0.25 * step))
    index.add(5 * vectors(20, seed=9))
    return index


def saved(index):
    return faiss.serialize_index(index).tobytes()


def load(data, flags=0):
    return faiss.deserialize_index(np.frombuffer(data, np.uint8), flags)


def assert_same_results(index, expected):
    queries = vectors(20, seed=1, d=expected.d)
    for got, wanted in zip(index.search(queries, 10), expected.search(queries, 10), strict=True):
        np.testing.assert_array_equal(got, wanted)


def run_python(code, *args):
    """Run code in a process of its own, which can import this module."""
    folders = [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]
    return subprocess.run(
        [sys.executable, "-P", "-c", textwrap.dedent(code), *map(str, args)],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, folders))},
        capture_output=True,
        text=True,
        check=False,
    )
