"""An index of a whole input, with the fewest bits and the least effort that reach a recall."""

import warnings
from bisect import bisect_left
from dataclasses import dataclass
from typing import Any

import faiss
import numpy as np
from numpy.typing import NDArray

from faiss_tq._convert import (
    add_rows,
    behind,
    first_batch_rows,
    taking_ids,
    training_size,
    without_repeated_norm,
)
from faiss_tq.cli import _candidates
from faiss_tq.cli._dial import dial_of, unwrapped
from faiss_tq.cli._errors import cause
from faiss_tq.cli._inputs import Source
from faiss_tq.cli._progress import Progress
from faiss_tq.cli._sweep import Point, Sweep
from faiss_tq.cli._task import QUERIES, check_magnitude, hold_out
from faiss_tq.cli._truth import Truth

_K = 10
_MOST_BITS = 8
_FEWEST_QUERIES = 20
_SAMPLE_VALUES = 1 << 23
_SAMPLE_ROWS = range(2000, 20_000)
# Fewer vectors say too little about the bits, and take next to no room with the most.
_LEAST_TO_CHOOSE_BITS = 500
# A bit less doubles the error of a score, and nearly doubles the neighbours that are missed.
_MISSES_A_BIT = 1.8
_MOST_K_FACTOR = 256


@dataclass(frozen=True)
class Built:
    """`point` is the recall and speed at `settings`. `metric` is the one that `index` ranks by."""

    index: faiss.Index
    factory: str
    metric: str
    settings: dict[str, float]
    point: Point
    k: int
    queries: int


def build(
    source: Source,
    metric: str,
    recall: float,
    factory: str | None,
    queries: NDArray[np.float32] | None,
    progress: Progress,
) -> Built:
    """Read `source` once to check it, once for the exact neighbours, and once for each index.

    Without the user's own `queries`, some of the vectors stand in for them.
    """
    if queries is not None and len(queries) < _FEWEST_QUERIES:
        raise ValueError(
            f"--query-file has {len(queries)} queries; a recall needs at least {_FEWEST_QUERIES}"
        )
    factory = factory and _candidates.for_metric(metric, factory)
    # A misspelling fails here, and not after the input has been read.
    trial = _empty(source, metric, factory or _automatic(metric, _MOST_BITS))
    size = min(max(_SAMPLE_VALUES // source.d, _SAMPLE_ROWS.start), _SAMPLE_ROWS.stop)
    sample = source.survey(size if trial.is_trained else max(size, training_size(trial)), progress)
    check_magnitude(sample.vectors)

    chosen = _query_rows(sample.vectors)
    total = sample.total
    k = max(1, min(_K, total - 1))
    own_ids = sample.ids[chosen] if total > 1 and queries is None else None
    asked = sample.vectors[chosen] if queries is None else queries
    exact_metric = "cosine" if _candidates.starts_with_l2norm(trial) else metric
    truth = Truth(source, asked, own_ids, exact_metric, k, progress)

    def finish(index: faiss.Index, spelling: str) -> Built:
        with warnings.catch_warnings():
            # The index warns if its bits fall short, which is measured here.
            warnings.simplefilter("ignore", UserWarning)
            _fill(index, source, spelling, total, progress)
            dial = dial_of(index, k, recall)
            if dial.name == "recall_target":
                progress.show(f"{spelling}: calibrating")
                dial.owner.calibrate(None if queries is None else _transformed(queries, index))
            sweep = Sweep(index, spelling, dial, truth, 1, progress)
            point, settings = _tune(index, sweep, recall)
        settings = {dial.name: point.value, **settings} if dial.name else settings
        index = behind(source.origin.transforms, index)
        return Built(
            index, _with_ids(source, spelling), exact_metric, settings, point, k, len(asked)
        )

    if factory:
        _train(trial, factory, sample.vectors, progress)
        del sample
        return finish(trial, factory)
    bits = _likely_bits(sample.vectors, queries, metric, recall, progress)
    del sample
    too_few = 0
    while True:
        built = finish(_empty(source, metric, _automatic(metric, bits)), _automatic(metric, bits))
        if built.point.recall < recall or _ceiling(built) < built.point.value:
            if bits == _MOST_BITS:
                return built
            too_few, bits = bits, bits + 1
        elif (fewer := max(bits - _spare_bits(built, recall), too_few + 1)) < bits:
            bits = fewer
        else:
            return built
        del built


def _query_rows(sample: NDArray[np.float32]) -> NDArray[np.int64]:
    """Choose rows that differ. A placeholder, such as zeros, ties with its copies: too easy."""
    rows: dict[bytes, int] = {}
    for row in np.random.default_rng(0).permutation(len(sample)):
        rows.setdefault(sample[row].tobytes(), row)
        if len(rows) == QUERIES:
            break
    return np.array([*rows.values()])


def _tune(index: faiss.Index, sweep: Sweep, recall: float) -> tuple[Point, dict[str, float]]:
    """Reach `recall` by the dial, and where that falls short, by re-ranking more."""
    point = sweep.reach(recall)
    refine = next((part for part in unwrapped(index) if isinstance(part, faiss.IndexRefine)), None)
    if refine is None:
        return point, {}
    while point.recall < recall and refine.k_factor < _MOST_K_FACTOR:
        refine.k_factor *= 2
        before, point = point, sweep.reach(recall)
        if point.recall <= before.recall:
            refine.k_factor /= 2
            point = sweep.measure(before.value)
            break
    return point, {"k_factor": round(refine.k_factor)}


def _automatic(metric: str, bits: int) -> str:
    return _candidates.for_metric(metric, f"IVFauto,TQ{bits}")


def _with_ids(source: Source, factory: str) -> str:
    return factory if source.origin.ids is None else taking_ids(factory, source.d)


def _empty(source: Source, metric: str, factory: str) -> faiss.Index:
    _candidates.empty_index(source.d, metric, factory)
    spelling = _with_ids(source, without_repeated_norm(factory, source.origin.transforms))
    index = _candidates.empty_index(source.d, metric, spelling)
    for part in unwrapped(index):
        if isinstance(part, faiss.IndexRefine):
            part.k_factor = _candidates.K_FACTOR
    return index


def _train(
    index: faiss.Index, factory: str, vectors: NDArray[np.float32], progress: Progress
) -> None:
    if not index.is_trained:
        progress.show(f"{factory}: training")
        try:
            index.train(vectors)
        except RuntimeError as error:
            raise ValueError(f"cannot train {factory}: {cause(error)}") from None


def _fill(index: faiss.Index, source: Source, label: str, total: int, progress: Progress) -> None:
    progress.show(f"{label}: reading")
    for batch in source.batches(first=min(first_batch_rows(index), total)):
        progress.show(f"{label}: adding", index.ntotal / total)
        add_rows(index, batch.vectors, batch.ids)
    if index.ntotal != total:
        raise ValueError(f"{source.name} changed while it was being read")


def _transformed(queries: NDArray[np.float32], index: faiss.Index) -> NDArray[np.float32]:
    """Return the queries as they reach the innermost part of `index`."""
    for part in unwrapped(index):
        if isinstance(part, faiss.IndexPreTransform):
            for i in range(part.chain.size()):
                queries = part.chain.at(i).apply(queries)
    return queries


def _likely_bits(
    sample: NDArray[np.float32],
    queries: NDArray[np.float32] | None,
    metric: str,
    recall: float,
    progress: Progress,
) -> int:
    """Return the fewest bits that reach `recall` on `sample`, which this shuffles, in a full scan.

    Neighbours lie closer together in the whole input, so that seldom needs fewer.
    """
    if len(sample) < _LEAST_TO_CHOOSE_BITS:
        return _MOST_BITS
    task = hold_out(sample, metric, _K, None if queries is None else queries.copy(), progress)
    nlist = _candidates.default_nlist(len(task.base))
    centroids = _candidates.train_centroids(task, nlist)

    def ceiling(bits: int) -> float:
        factory = _candidates.factory_string(metric, nlist, f"TQ{bits}")
        index, _, _ = _candidates.build(task, factory, centroids, progress)
        faiss.extract_index_ivf(index).nprobe = nlist
        return task.recall(task.search(index))

    return 1 + bisect_left(range(1, _MOST_BITS), recall, key=ceiling)


def _ceiling(built: Built) -> float:
    """Return the most recall that the index expects of its bits. A higher target would warn."""
    ivf: Any = faiss.extract_index_ivf(built.index)
    return float(ivf.health().recall_ceiling or 1)


def _spare_bits(built: Built, recall: float) -> int:
    """Estimate them. Exact copies say nothing of the bits, which later vectors will need."""
    ivf: Any = faiss.extract_index_ivf(built.index)
    if ivf.health().held >= ivf.ntotal / 10:
        return 0
    missed = 1 - _ceiling(built)
    return sum(missed * _MISSES_A_BIT**spare <= 1 - recall for spare in range(1, _MOST_BITS))
