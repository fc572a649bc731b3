"""The scenarios: vectors, in the order and under the changes with which they arrive."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bench.datasets import Dataset, Ids, Vectors, load, with_dimension
from bench.streaming import synthetic
from bench.streaming.stream import Stream, root


@dataclass(frozen=True)
class Scenarios:
    """Makes the streams. `scale` multiplies every count of vectors."""

    scale: float = 0.25
    queries: int = 2000
    images: str = "photo-sift"
    text: str = "text"
    old_encoder: str = "minilm"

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
        return Stream("rotation", source.metric, vectors, initial, both, root(len(vectors)))

    def swap(self) -> Stream:
        """Sentences from one encoder, and then nine times as many from another."""
        new = self._text
        old = with_dimension(load(self.old_encoder), new.d)
        first = self._sample(old, 20_000)
        vectors = np.concatenate([first, self._sample(new, 180_000)])
        both = {"new": new.queries[: self.queries], "old": old.queries[: self.queries]}
        return Stream("swap", new.metric, vectors, len(first), both, root(len(vectors)))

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
        return Stream("drift", source.metric, vectors, initial, both, root(len(vectors)))

    def growth_from_empty(self) -> Stream:
        """The set in its own order, into an untrained index that is spelled for the final size."""
        source = self._images
        rows = self._in_order(source, 1_000_000)
        tenth, rng = len(rows) // 10, np.random.default_rng(0)
        old, new = (rng.permutation(tenth)[: min(self.queries, tenth // 5)] for _ in range(2))
        vectors = np.delete(rows, np.concatenate([old, -1 - new]), axis=0)
        both = {"new": rows[-1 - new], "old": rows[old]}
        return Stream("growth-empty", source.metric, vectors, 0, both, root(len(vectors)))

    def growth_from_small(self) -> Stream:
        """The same, into an index that is spelled for, and trained on, the first hundredth."""
        stream = self.growth_from_empty()
        initial = len(stream.vectors) // 100
        return replace(stream, name="growth-small", initial=initial, nlist=root(initial))

    def window(self, turns: int = 5) -> Stream:
        """The set in its own order through a window a quarter as long, again and again.

        The last time it comes as it is, and each time before under a rotation of its own.
        """
        source = self._images
        rows = self._in_order(source, 1_000_000)
        count = min(self.queries, len(rows) // 20)
        size = (len(rows) - count) // 4
        held_out = -1 - np.random.default_rng(0).choice(size + count, count, replace=False)
        last = np.delete(rows, held_out, axis=0)
        earlier = [last @ _orthogonal(source.d, lap) for lap in range(turns // 4, 0, -1)]
        vectors = np.concatenate([*earlier, last])[-(turns + 1) * size :]
        queries = {"new": rows[held_out]}
        return Stream("window", source.metric, vectors, size, queries, root(size), size)

    def steady(self) -> Stream:
        """Sentences in random order, with no change at all, into an untrained index."""
        source = self._text
        vectors, queries = self._sample(source, 350_000), source.queries[: self.queries]
        return Stream("steady", source.metric, vectors, 0, {"new": queries}, root(len(vectors)))

    def early_groups(self) -> Stream:
        return synthetic.early_groups(self._count(800_000), self.queries)

    def chunks(self) -> Stream:
        return synthetic.chunks(self._count(160_000), self.queries)

    def bulk_update(self) -> Stream:
        return synthetic.bulk_update(self._count(240_000), self.queries)

    @cached_property
    def _images(self) -> Dataset:
        return load(self.images)

    @cached_property
    def _text(self) -> Dataset:
        return load(self.text)

    def _in_order(self, source: Dataset, count: int) -> Vectors:
        return source.base[np.sort(self._rows(source, count))]

    def _sample(self, source: Dataset, count: int) -> Vectors:
        return source.base[self._rows(source, count)]

    def _rows(self, source: Dataset, count: int) -> Ids:
        wanted = self._count(count)
        if wanted > len(source.base):
            raise ValueError(f"the stream needs {wanted:,} vectors of {source}; lower --scale")
        return np.random.default_rng(0).permutation(len(source.base))[:wanted]

    def _count(self, count: int) -> int:
        return round(count * self.scale)


_BUILDERS: dict[str, Callable[[Scenarios], Stream]] = {
    "rotation": Scenarios.rotation,
    "swap": Scenarios.swap,
    "drift": Scenarios.drift,
    "growth-empty": Scenarios.growth_from_empty,
    "growth-small": Scenarios.growth_from_small,
    "window": Scenarios.window,
    "steady": Scenarios.steady,
    "early-groups": Scenarios.early_groups,
    "chunks": Scenarios.chunks,
    "bulk-update": Scenarios.bulk_update,
}
NAMES = tuple(_BUILDERS)


def _orthogonal(d: int, seed: int = 1) -> Vectors:
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(d, d)))[0].astype(np.float32)
