"""`turbovec`: flat TurboQuant, which scans every vector and ranks by inner product."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from bench.datasets import Dataset
from bench.peers.method import Knobs, Method, Search

CALIBRATION_VECTORS = 4096

# turbovec has no argument for threads. Its pool reads this when it starts.
os.environ["RAYON_NUM_THREADS"] = "1"


class TurbovecIndex(Method):
    """Four bits, its widest, with the calibration that it offers for recall."""

    module = distribution = "turbovec"

    def __init__(self, dataset: Dataset) -> None:
        super().__init__(dataset, "turbovec", "turbovec 4 bits", None)
        self.index: Any = None

    def build(self, folder: Path) -> None:
        import turbovec

        base = self.dataset.base
        index = turbovec.TurboQuantIndex(self.dataset.d, 4)
        index.calibrate(base[np.random.default_rng(0).permutation(len(base))[:CALIBRATION_VECTORS]])
        index.add(base)
        index.write(str(folder / "index.tv"))

    def load(self, folder: Path) -> None:
        import turbovec

        self.index = turbovec.TurboQuantIndex.load(str(folder / "index.tv"))
        self.index.prepare()

    def searcher(self, k: int, nprobe: int, knobs: Knobs) -> Search:
        search = self.index.search
        return lambda queries: search(queries, k)[1]
