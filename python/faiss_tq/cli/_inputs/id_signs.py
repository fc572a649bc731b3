"""What the values alone say of whether a column of numbers is ids, or otherwise no coordinate."""

from collections import Counter
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import pairwise, product
from statistics import median_low

import numpy as np

# Fewer rows than this can be distinct, or ascend, by chance.
_CHANCE_ROWS = 8
# Where the usual column has this many repeats, under one in a hundred has none.
_MANY_REPEATS = 5
_FAR_LARGER = 4
# Fewer columns than this may be measures in different units, and so differ in size.
_ALIKE_COLUMNS = 8
# The most columns at one end of a vector that are suspected of being something else.
_MOST_STRAYS = 2


class Verdict(Enum):
    COORDINATE = auto()
    DOUBT = auto()
    IDS = auto()


def verdicts(heads: Sequence[Sequence[float]], whole: Sequence[bool]) -> Iterator[Verdict]:
    """Judge each of at least two columns by how its first values differ from the others'."""
    largest = sorted(max(map(abs, values), default=0) for values in heads)
    usual_size = median_low(largest)
    usual_repeats = sorted(len(values) - len(set(values)) for values in heads)[len(heads) // 2]
    has_fractions = not all(whole)
    for place, (values, is_whole) in enumerate(zip(heads, whole, strict=True)):
        enough = len(values) >= _CHANCE_ROWS
        no_repeats = len(set(values)) == len(values) > 1
        could_be_ids = is_whole and no_repeats
        distinct = could_be_ids and enough
        # A saved index comes first, and may be a time. Other even fractions are a grid.
        steps = enough and (is_whole or (place == 0 and no_repeats)) and _steps_evenly(values)
        counts = steps or (is_whole and has_fractions)
        ascends = distinct and all(a < b for a, b in pairwise(values))
        alone_distinct = distinct and usual_repeats >= _MANY_REPEATS
        some_larger = could_be_ids and max(map(abs, values)) > _FAR_LARGER * largest[-2]
        all_larger = distinct and min(map(abs, values)) > _FAR_LARGER * usual_size
        if (
            (distinct and counts)
            or (ascends and alone_distinct)
            or (all_larger and len(heads) >= _ALIKE_COLUMNS)
        ):
            yield Verdict.IDS
        elif counts or ascends or alone_distinct or some_larger or all_larger:
            yield Verdict.DOUBT
        else:
            yield Verdict.COORDINATE


def without_strays(heads: Sequence[Sequence[float]]) -> slice | None:
    """Return the inner columns, if those at the ends seem not to be of one vector with them.

    They seem so if the rest has length 1 without them, or if they dwarf nearly all of the rest.
    """
    rows = len(heads[0])
    if len(heads) <= _ALIKE_COLUMNS or rows < _CHANCE_ROWS or any(len(h) != rows for h in heads):
        return None
    sizes = np.abs(np.array(heads, np.float64)).clip(max=1e100)
    counts = sorted(product(range(_MOST_STRAYS + 1), repeat=2), key=sum)
    for inner in (slice(front, len(heads) - back) for front, back in counts):
        errors = np.abs(np.square(sizes[inner]).sum(axis=0) - 1)
        if errors.max() < 0.01 and sizes[inner].max() < 1:
            strays = np.delete(sizes, inner, axis=0)
            # A vector of length 1 also comes near that without a few of its many coordinates.
            is_plain = len(strays) and np.square(strays).mean(axis=1).min() > 10 * errors.max()
            return inner if is_plain else None
    bar = 2 * _FAR_LARGER * np.sort(sizes.max(axis=1))[-2 * _MOST_STRAYS - 1]
    usual = np.flatnonzero(np.median(sizes, axis=1) <= bar)
    if bar > 0 and 0 < usual[-1] + 1 - usual[0] < len(heads):
        return slice(usual[0], usual[-1] + 1)
    return None


def _steps_evenly(values: Sequence[float]) -> bool:
    """Whether over two thirds of the values follow the last by the same step."""
    ((step, count),) = Counter(float(f"{b - a:.6g}") for a, b in pairwise(values)).most_common(1)
    return step != 0 and 3 * count > 2 * len(values)
