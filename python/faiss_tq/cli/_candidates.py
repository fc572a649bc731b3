"""Which indexes to compare, and how they are built on the same centroids."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

import faiss
import numpy as np
from numpy.typing import NDArray

from faiss_tq._contents import normalises
from faiss_tq._convert import training_size
from faiss_tq.cli._dial import unwrapped
from faiss_tq.cli._errors import cause
from faiss_tq.cli._progress import Progress
from faiss_tq.cli._task import METRICS, Task

_ADD_ROWS = 16_384
# At FAISS's default of 1, re-ranking only reorders the same k results.
K_FACTOR = 4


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
    return for_metric(metric, f"IVF{nlist},{code}")


def for_metric(metric: str, factory: str) -> str:
    """Return `factory`, with the L2norm that cosine needs."""
    if metric != "cosine":
        return factory
    # FAISS puts a refinement outside the leading transform, so it needs one of its own.
    factory = factory.replace("RFlat", "Refine(Flat)")
    factory = re.sub(r",Refine\((?!L2norm)", ",Refine(L2norm,", factory)
    return re.sub(r"^(IDMap2?,)?(L2norm,)?", r"\1L2norm,", factory, count=1)


def starts_with_l2norm(index: faiss.Index) -> bool:
    """Whether the first thing that `index` does with a vector is to normalise it."""
    for part in unwrapped(index):
        if isinstance(part, faiss.IndexPreTransform) and part.chain.size():
            return normalises(faiss.downcast_VectorTransform(part.chain.at(0)))
    return False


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
    index.train(_training_set(task, index))
    return np.asarray(ivf.quantizer.reconstruct_n(0, nlist))


def build(
    task: Task, factory: str, centroids: NDArray[np.float32] | None, progress: Progress
) -> tuple[faiss.Index, float, float]:
    """Return the filled index, its bytes a vector and the seconds that it took after k-means.

    The bytes are what adding vectors adds to the file: codes and ids, not centroids or codebooks.
    A graph has no `centroids`.
    """
    index = empty_index(task.base.shape[1], task.metric, factory)
    if centroids is not None:
        faiss.extract_index_ivf(index).quantizer.add(centroids)
    if isinstance(index, faiss.IndexRefine):
        index.k_factor = K_FACTOR

    progress.show(f"{factory}: training")
    start = perf_counter()
    with _quick_pq_training(index):
        index.train(_training_set(task, index))
    seconds = perf_counter() - start
    empty_bytes = faiss.serialize_index(index).size

    start = perf_counter()
    for row in range(0, len(task.base), _ADD_ROWS):
        progress.show(f"{factory}: adding", row / len(task.base))
        index.add(task.base[row : row + _ADD_ROWS])
    seconds += perf_counter() - start
    return index, (faiss.serialize_index(index).size - empty_bytes) / len(task.base), seconds


def _training_set(task: Task, index: faiss.Index) -> NDArray[np.float32]:
    # The base is shuffled, so its first rows are a random sample.
    return task.base[: training_size(index)]


@contextmanager
def _quick_pq_training(index: faiss.Index) -> Iterator[None]:
    """Below this threshold of input size, FAISS trains a codebook in a loop ten times slower."""
    ivf = unwrapped(index)[-1]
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
