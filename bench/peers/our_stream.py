"""Our index with nothing tuned: filled a little at a time, and searched by `recall_target`."""

import importlib
import json
import re
import sys
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import faiss

from bench.datasets import Dataset, Vectors
from bench.datasets.cache import staged
from bench.measure.timing import Cost, cost, seconds
from bench.peers.method import Knobs, Method, Search
from bench.peers.our_build import OURS, WARM_UP, saved_bytes

AUTO = "IVFauto,TQ8"
CALL = 1000
"""The vectors in each call of `add`."""
EVEN_EFFORT = 4
"""The effort that stands for a target of one half. Twice the effort about halves the misses."""


def untrained_index(dataset: Dataset, description: str) -> Any:
    """Return an empty index that takes vectors without training."""
    importlib.import_module("faiss_tq")
    try:
        index = faiss.index_factory(dataset.d, description, dataset.metric)
    except RuntimeError as error:
        raise ValueError(f"{description} is no factory string: {error}") from error
    if not index.is_trained or not hasattr(index, "recall_target"):
        raise ValueError(f"{description} must take a recall target and no training, as {AUTO} does")
    return index


def fill_in_calls(index: Any, vectors: Vectors, call: int = CALL) -> list[float]:
    """Return the seconds of each `add`, and last of a search, which may calibrate."""
    parts = (vectors[first : first + call] for first in range(0, len(vectors), call))
    times = [seconds(partial(index.add, part)) for part in parts]
    return [*times, seconds(partial(index.search, vectors[:1], 1))]


class OurStream(Method):
    """Its `searcher` takes a whole-number effort as `nprobe`, which stands for a recall target.

    With `keep`, the index is saved under that folder, or read if an earlier run saved it there.
    """

    index: Any
    spent: Cost

    def __init__(self, dataset: Dataset, description: str, keep: Path | None = None) -> None:
        super().__init__(dataset, OURS, description, None)
        self.kept = keep and keep / dataset.key / re.sub(r"\W+", "-", description)
        # Threads and BLAS buffers appear at their first use, and belong to no index.
        fill_in_calls(untrained_index(dataset, description), dataset.base[:WARM_UP])

    @property
    def most_effort(self) -> int:
        return 999 * EVEN_EFFORT

    @property
    def folder(self) -> None:
        """Recall is never cached, so it is always that of the current code's search."""
        return None

    @property
    def is_built(self) -> bool:
        return self.kept is not None and self.kept.exists()

    def setting(self, effort: int) -> str:
        return f"recall_target {self._target(effort):.4f}"

    def open(self) -> None:
        if self.kept and self.is_built:
            self.load(self.kept)
        else:
            print(f"filling {self} with {self.dataset}", file=sys.stderr)
            self.index = untrained_index(self.dataset, self.variant)
            self.spent = cost(partial(fill_in_calls, self.index, self.dataset.base))
            if self.kept:
                with staged(self.kept) as draft:
                    draft.mkdir()
                    self.build(draft)
        self.bytes_per_vector = saved_bytes(self.index) / len(self.dataset.base)

    def build(self, folder: Path) -> None:
        """Save the index that `open` filled."""
        faiss.write_index(self.index, str(folder / "index.faiss"))
        (folder / "cost.json").write_text(json.dumps(asdict(self.spent)))

    def load(self, folder: Path) -> None:
        self.index = faiss.read_index(str(folder / "index.faiss"))
        self.spent = Cost(**json.loads((folder / "cost.json").read_text()))

    def build_cost(self) -> Cost:
        return self.spent

    def searcher(self, k: int, nprobe: int, knobs: Knobs) -> Search:
        self.index.recall_target = self._target(nprobe)
        search = self.index.search
        return lambda queries: search(queries, k)[1]

    @staticmethod
    def _target(effort: int) -> float:
        return effort / (effort + EVEN_EFFORT)
