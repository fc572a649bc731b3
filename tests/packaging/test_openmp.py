"""Our loops run on FAISS's OpenMP threads, whatever other runtime the process has loaded."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import faiss
import pytest

# Encoding runs no loop of FAISS's, so every thread that it starts is ours.
THREADS_STARTED = """
import os, numpy as np
index, x = faiss.index_factory(8, "TQ4"), np.random.default_rng(0).random((5000, 8), "float32")
print(faiss.omp_get_max_threads())
codes = set()
for threads in 1, 3:
    faiss.omp_set_num_threads(threads)
    before = len(os.listdir("/proc/self/task"))
    codes.add(index.sa_encode(x).tobytes())
    print(len(os.listdir("/proc/self/task")) - before)
assert len(codes) == 1
"""


def threads_after(steps):
    """FAISS's thread count after the imports, and the threads started under counts of 1 and 3."""
    code = "\n".join([*steps, THREADS_STARTED])
    environment = os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    result = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return [int(word) for word in result.stdout.split()]


@pytest.mark.parametrize("place", [0, 1, 2])
def test_faiss_sets_our_threads_beside_a_global_runtime(place, tmp_path):
    (bundled,) = (Path(faiss.__file__).parents[1] / "faiss_cpu.libs").glob("libgomp*")
    other = shutil.copy(bundled, tmp_path / "libother.so")
    steps = ["import faiss", "import faiss_tq"]
    steps.insert(place, f"import ctypes; ctypes.CDLL({str(other)!r}, ctypes.RTLD_GLOBAL)")
    assert threads_after(steps) == [2, 0, 2]


@pytest.mark.skipif(importlib.util.find_spec("torch") is None, reason="torch is not installed")
@pytest.mark.parametrize(
    "order", ["torch, faiss, faiss_tq", "faiss, torch, faiss_tq", "faiss, faiss_tq, torch"]
)
def test_faiss_sets_our_threads_beside_torch(order):
    assert threads_after([f"import {order}"])[1:] == [0, 2]
