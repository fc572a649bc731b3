"""What the values alone say of whether a column of numbers is ids or a saved index."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low

# Fewer rows than this can be distinct, or ascend, by chance.
_CHANCE_ROWS = 8
# Where the usual column has this many repeats, under one in a hundred has none.
_MANY_REPEATS = 5
_FAR_LARGER = 4
# Fewer columns than this may be measures in different units, and so differ in size.
_ALIKE_COLUMNS = 8


@dataclass(frozen=True)
class Signs:
    """Each of these but the first and the last sets a column apart from the others of its table."""

    distinct: bool
    whole_among_fractions: bool
    steps_evenly: bool
    ascends: bool
    alone_distinct: bool
    some_far_larger: bool
    all_far_larger: bool
    among_many: bool

    def are_sure(self) -> bool:
        return self.distinct and (
            self.whole_among_fractions
            or self.steps_evenly
            or (self.all_far_larger and self.among_many)
            or (self.ascends and self.alone_distinct)
        )

    def any(self) -> bool:
        return (
            self.are_sure()
            or self.whole_among_fractions
            or self.steps_evenly
            or self.ascends
            or self.alone_distinct
            or self.some_far_larger
            or self.all_far_larger
        )


def signs_of_ids(heads: Sequence[Sequence[float]], whole: Sequence[bool]) -> Iterator[Signs]:
    """Yield the signs of each of at least two columns, from its first values."""
    largest = sorted(max(map(abs, values), default=0) for values in heads)
    usual_size = median_low(largest)
    usual_repeats = sorted(len(values) - len(set(values)) for values in heads)[len(heads) // 2]
    has_fractions = not all(whole)
    for place, (values, is_whole) in enumerate(zip(heads, whole, strict=True)):
        enough = len(values) >= _CHANCE_ROWS
        could_be_ids = is_whole and len(set(values)) == len(values) > 1
        distinct = could_be_ids and enough
        steps = Counter(float(f"{b - a:.6g}") for a, b in pairwise(values))
        step, count = steps.most_common(1)[0] if steps else (0, 0)
        # A saved index comes first, and may be a time. Other even fractions are a grid.
        could_step = is_whole or (place == 0 and len(set(values)) == len(values))
        yield Signs(
            distinct=distinct,
            whole_among_fractions=is_whole and has_fractions,
            steps_evenly=could_step and enough and step != 0 and 3 * count > 2 * len(values),
            ascends=distinct and min(steps) > 0,
            alone_distinct=distinct and usual_repeats >= _MANY_REPEATS,
            some_far_larger=could_be_ids and max(map(abs, values)) > _FAR_LARGER * largest[-2],
            all_far_larger=distinct and min(map(abs, values)) > _FAR_LARGER * usual_size,
            among_many=len(heads) >= _ALIKE_COLUMNS,
        )
