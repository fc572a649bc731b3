"""Which indexes to compare, and how they are built on the same centroids."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import faiss
import numpy as np
from numpy.typing import NDArray

from faiss_tq.cli._errors import cause
from faiss_tq.cli._progress import Progress
from faiss_tq.cli._task import METRICS, Task

# FAISS asks for 39 training vectors a centroid, and an 8-bit product quantizer has 256 of them.
_TRAINING_PER_LIST = 50
_TRAINING_AT_LEAST = 10_000
_ADD_ROWS = 16_384
# At FAISS's default of 1, re-ranking only reorders the same k results.
_K_FACTOR = 4


def default_nlist(size: int) -> int:
    """Return the power of two nearest to the square root of `size`."""
    return 1 << round(math.log2(size) / 2)


def pq_codes(d: int) -> list[str]:
    """Return FAISS's 8-bit PQ and its 4-bit fast scan, each as near as d allows to TQ4s's size."""
    divisors = [m for m in range(1, d + 1) if d % m == 0]
    m = min(divisors, key=lambda m: abs(math.log(8 * m / (5 * d))))
    # "np" skips polysemous training, which takes minutes and changes no result here.
    return [f"PQ{m}np", f"PQ{d}x4fs"]


def factory_string(metric: str, nlist: int, code: str) -> str:
    if metric != "cosine":
        return f"IVF{nlist},{code}"
    # FAISS puts a refinement outside the leading transform, so it needs one of its own.
    code = re.sub(r",Refine\((?!L2norm)", ",Refine(L2norm,", code.replace("RFlat", "Refine(Flat)"))
    return f"L2norm,IVF{nlist},{code}"


def empty_index(d: int, metric: str, factory: str) -> faiss.Index:
    try:
        return faiss.index_factory(d, factory, METRICS[metric])
    except (RuntimeError, ValueError) as error:
        reason = cause(error).removeprefix(f'cannot build "{factory}": ')
        raise ValueError(f"cannot make {factory} in dimension {d}: {reason}") from None


def train_centroids(task: Task, nlist: int) -> NDArray[np.float32]:
    """Return the centroids that `train` would give any of the indexes."""
    index = empty_index(task.base.shape[1], task.metric, f"IVF{nlist},Flat")
    ivf = faiss.extract_index_ivf(index)
    ivf.cp.min_points_per_centroid = 1  # silences a warning on small inputs
    index.train(_training_set(task, nlist))
    return np.asarray(ivf.quantizer.reconstruct_n(0, nlist))


def build(
    task: Task, factory: str, centroids: NDArray[np.float32], progress: Progress
) -> tuple[faiss.Index, float, float]:
    """Return the filled index, its bytes a vector and the seconds that it took after k-means.

    The bytes are what adding vectors adds to the file: codes and ids, not centroids or codebooks.
    """
    index = empty_index(task.base.shape[1], task.metric, factory)
    faiss.extract_index_ivf(index).quantizer.add(centroids)
    if isinstance(index, faiss.IndexRefine):
        index.k_factor = _K_FACTOR

    progress.show(f"{factory}: training")
    start = perf_counter()
    with _quick_pq_training(index):
        index.train(_training_set(task, len(centroids)))
    seconds = perf_counter() - start
    empty_bytes = faiss.serialize_index(index).size

    start = perf_counter()
    for row in range(0, len(task.base), _ADD_ROWS):
        progress.show(f"{factory}: adding", row / len(task.base))
        index.add(task.base[row : row + _ADD_ROWS])
    seconds += perf_counter() - start
    return index, (faiss.serialize_index(index).size - empty_bytes) / len(task.base), seconds


def _training_set(task: Task, nlist: int) -> NDArray[np.float32]:
    # The base is shuffled, so its first rows are a random sample.
    return task.base[: max(_TRAINING_AT_LEAST, _TRAINING_PER_LIST * nlist)]


@contextmanager
def _quick_pq_training(index: faiss.Index) -> Iterator[None]:
    """Below this threshold of input size, FAISS trains a codebook in a loop ten times slower."""
    ivf = faiss.downcast_index(faiss.extract_index_ivf(index))
    if not isinstance(ivf, faiss.IndexIVFPQ | faiss.IndexIVFPQFastScan):
        yield
        return
    ivf.pq.cp.min_points_per_centroid = 1
    threshold = faiss.cvar.distance_compute_blas_threshold
    faiss.cvar.distance_compute_blas_threshold = 0
    try:
        yield
    finally:
        faiss.cvar.distance_compute_blas_threshold = threshold
