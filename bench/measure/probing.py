"""Finds the values of nprobe that are worth timing, from recall alone."""

import json
import zlib
from collections.abc import Callable, Sequence

from bench.datasets import recall
from bench.datasets.cache import staged
from bench.peers.method import Knobs, Method

K = 10

LADDER = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 32, 40, 50, 64, 80, 100, 128, 160, 200, 256)
LADDER_TOP = (320, 400, 512, 640, 800, 1024)
STRIDE = 4
PLATEAU = 0.3
"""A stride up the ladder that gains fewer points of recall than this ends the climb."""


def probe(
    recall_at: Callable[[int], float], nlist: int, targets: Sequence[float]
) -> dict[int, float]:
    """Return recall by nprobe: a sparse curve, and the two rungs around each target in reach."""
    rungs = [*(nprobe for nprobe in LADDER + LADDER_TOP if nprobe < nlist), nlist]
    rungs = rungs[: len(LADDER + LADDER_TOP)]
    seen: dict[int, float] = {}
    last, gain = None, None
    for rung in (*range(1, len(rungs) - 1, STRIDE), len(rungs) - 1):
        seen[rung] = recall_at(rungs[rung])
        if last is not None:
            previous_gain, gain = gain, seen[rung] - seen[last]
            unmet = [target - seen[rung] for target in targets if target > seen[rung]]
            # Once the gains halve with each stride, all that follow add up to less than the last.
            fading = previous_gain is not None and gain <= previous_gain / 2
            hopeless = fading and min(unmet, default=0) > 2 * gain
            if seen[last] >= max(targets) or gain < PLATEAU or hopeless:
                break
        last = rung
    for target in targets:
        high = min((rung for rung in seen if seen[rung] >= target), default=0)
        low = max((rung for rung in seen if rung < high), default=-1)
        while high - low > 1:
            middle = (low + high) // 2
            seen[middle] = recall_at(rungs[middle])
            low, high = (low, middle) if seen[middle] >= target else (middle, high)
    return {rungs[rung]: seen[rung] for rung in sorted(seen)}


def measured_recall(method: Method, nprobe: int, knobs: Knobs, count: int, k: int = K) -> float:
    """Return recall@k in percent on the first `count` queries. A peer's is cached with it."""
    queries, neighbors = method.dataset.queries[:count], method.dataset.neighbors[:count]
    path = method.folder and method.folder / f"recall-{zlib.crc32(queries.tobytes()):08x}.json"
    known: dict[str, float] = json.loads(path.read_text()) if path and path.exists() else {}
    key = f"{nprobe} {knobs}" + ("" if k == K else f" at k = {k}")
    if key not in known:
        known[key] = 100 * recall(method.searcher(k, nprobe, knobs)(queries), neighbors, k)
        if path:
            with staged(path) as draft:
                draft.write_text(json.dumps(known))
    return known[key]
