"""The scenarios: real vectors, in the order and under the changes with which they arrive."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bench.datasets import Dataset, Vectors, load, with_dimension

STAGES = 4
"""Parts of a stream, between which indexes take turns and are measured or rebuilt."""


@dataclass(frozen=True, eq=False)
class Stream:
    """Row i of `vectors` arrives with id i. The first `initial` rows are there from the start."""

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

    @property
    def d(self) -> int:
        return int(self.vectors.shape[1])

    def oldest(self, end: int) -> int:
        """The first id that is left once `end` vectors have arrived."""
        return max(end - self.window, 0) if self.window else 0

    def live(self, end: int) -> Vectors:
        return self.vectors[self.oldest(end) : end]

    def stages(self, batch: int = 1, count: int = STAGES) -> list[range]:
        """Cut the arrivals into about `count` runs of whole batches."""
        total = len(self.vectors)
        step = -(-(total - self.initial) // (count * batch)) * batch
        return [range(at, min(at + step, total)) for at in range(self.initial, total, step)]


@dataclass(frozen=True)
class Scenarios:
    """Makes the streams. `scale` multiplies every count of vectors."""

    scale: float = 1
    queries: int = 4000
    images: str = "photo-sift"
    text: str = "text"
    old_encoder: str = "text-minilm"

    def stream(self, name: str) -> Stream:
        return _BUILDERS[name](self)

    def rotation(self) -> Stream:
        """Everything after the first tenth comes under one random rotation."""
        source = self._images
        vectors = self._sample(source, 1_000_000)
        initial, queries = len(vectors) // 10, source.queries[: self.queries]
        turn = _orthogonal(source.d)
        vectors[initial:] = vectors[initial:] @ turn
        both = {"new": queries @ turn, "old": queries}
        return Stream("rotation", source.metric, vectors, initial, both, _root(len(vectors)))

    def swap(self) -> Stream:
        """Sentences from one encoder, and then nine times as many from another."""
        new = self._text
        old = with_dimension(load(self.old_encoder), new.d)
        first = self._sample(old, 20_000)
        vectors = np.concatenate([first, self._sample(new, 180_000)])
        both = {"new": new.queries[: self.queries], "old": old.queries[: self.queries]}
        return Stream("swap", new.metric, vectors, len(first), both, _root(len(vectors)))

    def drift(self) -> Stream:
        """After the first tenth, the space turns steadily, through a right angle in all."""
        source = self._images
        vectors = self._sample(source, 1_000_000)
        initial, queries = len(vectors) // 10, source.queries[: self.queries]
        # A quarter turn in each of d/2 random planes. An odd d leaves one axis that only fades.
        half, basis = source.d // 2, _orthogonal(source.d)
        plane = basis[:, :half] @ basis[:, half : 2 * half].T
        quarter = plane - plane.T
        angles = np.linspace(0, np.pi / 2, len(vectors) - initial, dtype=np.float32)[:, None]
        moving = vectors[initial:]
        vectors[initial:] = np.cos(angles) * moving + np.sin(angles) * (moving @ quarter)
        both = {"new": queries @ quarter, "old": queries}
        return Stream("drift", source.metric, vectors, initial, both, _root(len(vectors)))

    def growth_from_empty(self) -> Stream:
        """The set in its own order, into an untrained index that is spelled for the final size."""
        source = self._images
        vectors, queries = self._first(source, 1_000_000), source.queries[: self.queries]
        return Stream(
            "growth-empty", source.metric, vectors, 0, {"new": queries}, _root(len(vectors))
        )

    def growth_from_small(self) -> Stream:
        """The same, into an index that is spelled for, and trained on, the first hundredth."""
        source = self._images
        vectors, queries = self._first(source, 1_000_000), source.queries[: self.queries]
        initial = len(vectors) // 100
        return Stream(
            "growth-small", source.metric, vectors, initial, {"new": queries}, _root(initial)
        )

    def window(self) -> Stream:
        """Half of the set rotated, then all of it as it is, through a window a sixth as long."""
        source = self._images
        rows = self._first(source, 1_000_000)
        rows = np.concatenate([rows[: len(rows) // 2 + self.queries] @ _orthogonal(source.d), rows])
        size = (len(rows) - self.queries) // 6
        last = np.arange(5 * size, 6 * size + self.queries)
        held_out = np.random.default_rng(0).choice(last, self.queries, replace=False)
        vectors = np.delete(rows[: last[-1] + 1], held_out, axis=0)
        queries = {"new": rows[held_out]}
        return Stream("window", source.metric, vectors, size, queries, _root(size), size)

    @cached_property
    def _images(self) -> Dataset:
        return load(self.images)

    @cached_property
    def _text(self) -> Dataset:
        return load(self.text)

    def _first(self, source: Dataset, count: int) -> Vectors:
        wanted = round(count * self.scale)
        if wanted > len(source.base):
            raise ValueError(f"the stream needs {wanted:,} vectors of {source}; lower --scale")
        return source.base[:wanted]

    def _sample(self, source: Dataset, count: int) -> Vectors:
        order = np.random.default_rng(0).permutation(len(source.base))
        return source.base[order[: len(self._first(source, count))]]


_BUILDERS: dict[str, Callable[[Scenarios], Stream]] = {
    "rotation": Scenarios.rotation,
    "swap": Scenarios.swap,
    "drift": Scenarios.drift,
    "growth-empty": Scenarios.growth_from_empty,
    "growth-small": Scenarios.growth_from_small,
    "window": Scenarios.window,
}
NAMES = tuple(_BUILDERS)


def _root(count: int) -> int:
    return max(round(float(np.sqrt(count))), 1)


def _orthogonal(d: int) -> Vectors:
    return np.linalg.qr(np.random.default_rng(1).normal(size=(d, d)))[0].astype(np.float32)
