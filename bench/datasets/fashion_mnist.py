"""`fashion-mnist`: Zalando's pictures of clothes, as raw pixels, with their own test split."""

import gzip

import numpy as np

from bench.datasets.dataset import Vectors
from bench.datasets.packages import debian_files

HEADER_BYTES = 16
PIXELS = 28 * 28


def build(queries: int) -> tuple[Vectors, Vectors]:
    """Return the training pictures and the first `queries` test pictures."""
    return _pictures("train"), _pictures("t10k")[:queries]


def _pictures(split: str) -> Vectors:
    folder = debian_files("dataset-fashion-mnist") / "usr/share/datasets/fashion-mnist"
    data = gzip.decompress((folder / f"{split}-images-idx3-ubyte.gz").read_bytes())
    return np.frombuffer(data, np.uint8, offset=HEADER_BYTES).reshape(-1, PIXELS).astype(np.float32)
