"""A stream: vectors in their order of arrival, and which of them are left at any time."""

from dataclasses import dataclass

import numpy as np

from bench.datasets import Ids, Vectors, cached_neighbors

K = 10
STAGES = 4
"""Parts of a stream, between which indexes take turns and are measured or rebuilt."""


@dataclass(frozen=True, eq=False)
class Stream:
    """The first `initial` rows of `vectors` are there from the start, and the others arrive."""

    name: str
    metric: int
    vectors: Vectors
    initial: int
    queries: dict[str, Vectors]
    """The "new" ones resemble the last arrivals, and any "old" ones the first."""
    nlist: int
    """The number in the factory string."""
    window: int | None = None
    """If set, only this many of the newest vectors stay."""
    in_place: bool = False
    """The arrivals take the ids of the initial vectors, in one call of `update_vectors`."""

    @property
    def d(self) -> int:
        return int(self.vectors.shape[1])

    def ids(self, first: int, end: int) -> Ids:
        """The ids of a run of rows."""
        rows = np.arange(first, end)
        return rows % self.initial if self.in_place else rows

    def oldest(self, end: int) -> int:
        """The first row that is left once `end` vectors have arrived."""
        return max(end - self.window, 0) if self.window else 0

    def live(self, end: int) -> Vectors:
        return self.vectors[self.oldest(end) : end]

    def neighbors(self, end: int, queries: Vectors, k: int = K) -> Ids:
        """The ids of each query's exact nearest, once `end` vectors have arrived."""
        rows = cached_neighbors(self.live(end), queries, self.metric, k)
        return self.ids(self.oldest(end), end)[rows]

    def stages(self, batch: int = 1, count: int = STAGES) -> list[range]:
        """Cut the arrivals into about `count` runs of whole batches."""
        total = len(self.vectors)
        step = total if self.in_place else -(-(total - self.initial) // (count * batch)) * batch
        return [range(at, min(at + step, total)) for at in range(self.initial, total, step)]


def root(count: int) -> int:
    return max(round(float(np.sqrt(count))), 1)
