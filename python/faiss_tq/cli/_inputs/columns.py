"""A column of a table as its first rows show it, and the ways to spell one or several."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from faiss_tq.cli._inputs import packed
from faiss_tq.cli._inputs.cells import (
    as_id,
    as_number,
    is_null,
    length,
    looks_like_vector,
    may_hide_vector,
)
from faiss_tq.cli._inputs.names import (
    find_name,
    folded,
    mentions_embedding,
    names_ids,
    names_rows,
    quoted,
)


@dataclass(frozen=True, eq=False)
class Column:
    """`head` has its first values. The other fields are what its file's format says of it.

    Attributes
    ----------
    lists : its type is a list of numbers, and they have about this many each
    opaque : its type has room for a vector, but it is no candidate by itself
    is_field : it is a field of a struct, and named "struct.field"
    is_row_label : it is a saved index
    is_key : it names the rows, as the words of a file of word vectors do
    """

    name: str
    head: Sequence[Any] = ()
    lists: int = 0
    opaque: bool = False
    is_field: bool = False
    is_row_label: bool = False
    is_key: bool = False

    @cached_property
    def values(self) -> list[Any]:
        return [value for value in self.head if not is_null(value)]

    @cached_property
    def numbers(self) -> list[float]:
        return [number for number in map(as_number, self.values) if number is not None]

    @property
    def holds_numbers(self) -> bool:
        return 2 * len(self.numbers) >= len(self.values) > 0

    @cached_property
    def holds_vectors(self) -> bool:
        if self.lists or self.opaque or self.holds_numbers:
            return bool(self.lists)
        # Lists of texts or of objects that differ in length are postcodes, say, and no vectors.
        lists = [v for v in self.values if isinstance(v, list) and v]
        lengths = [len(v) for v in lists if isinstance(v[0], str | dict)]
        if lengths and 10 * lengths.count(max(lengths)) < 9 * len(lengths):
            return False
        # So are texts of nothing but digits, such as years.
        digits = all(isinstance(item, str) and item.isdecimal() for v in lists for item in v)
        if lists and digits and not mentions_embedding(self.name):
            return False
        return self.mostly(looks_like_vector)

    @property
    def dimension(self) -> int:
        return self.lists or max(map(length, self.values[:8]), default=0)

    @cached_property
    def has_room(self) -> bool:
        """Whether each cell could hold a vector, in any form."""
        hidden = not self.holds_numbers and self.mostly(may_hide_vector)
        return bool(self.lists or self.opaque or hidden)

    @property
    def holds_files(self) -> bool:
        """Whether it holds bytes of many sizes, as images are and vectors are not."""
        sizes = [len(raw) for raw in map(packed.as_bytes, self.values) if raw]
        return 2 * len(set(sizes)) > max(2, len(self.values))

    @property
    def is_empty(self) -> bool:
        return not (self.lists or self.opaque or self.values)

    @property
    def is_label(self) -> bool:
        return self.is_row_label or self.is_key or names_ids(self.name) or names_rows(self.name)

    def whole_numbers(self) -> list[int] | None:
        """Return the head's values if all that are there are whole numbers."""
        values = [as_id(value) for value in self.values]
        return [v for v in values if v is not None] if values and None not in values else None

    def mostly(self, test: Callable[[Any], bool]) -> bool:
        return bool(self.values) and 2 * sum(map(test, self.values)) >= len(self.values)


def named(wanted: str, columns: Sequence[Column]) -> Column:
    names = [column.name for column in columns]
    if (name := find_name(wanted, names)) is None:
        raise ValueError(f"it has no column {wanted!r}; it has {quoted(names)}")
    if names.count(name) > 1:
        raise ValueError(f"it has {names.count(name)} columns named {name!r}")
    return columns[names.index(name)]


def spelled(spelling: str, columns: Sequence[Column]) -> list[Column]:
    """Read a name, a struct's name, or a list with commas of names and ranges FIRST..LAST."""
    if find_name(spelling, [column.name for column in columns]) is not None:
        return [named(spelling, columns)]
    fields = [c for c in columns if folded(c.name).startswith(f"{folded(spelling)}.")]
    if len(inner := [column for column in fields if column.has_room]) == 1:
        return inner
    chosen = []
    for part in spelling.split(","):
        first, dots, last = part.partition("..")
        ends = named(first, columns), named(last if dots else first, columns)
        run = next((run for run in runs(columns) if set(ends) <= set(run)), list(columns))
        if run.index(ends[0]) > run.index(ends[1]):
            raise ValueError(f"its column {first!r} comes after {last!r}")
        chosen += run[run.index(ends[0]) : run.index(ends[1]) + 1]
    return chosen


def spelling_of(columns: Sequence[Column]) -> str:
    """Spell columns as --column takes them."""
    if len(columns) > 1 and [list(columns)] == runs(columns) and ".." not in columns[0].name:
        return f"{columns[0].name}..{columns[-1].name}"
    return ",".join(column.name for column in columns)


def runs(columns: Sequence[Column]) -> list[list[Column]]:
    """Return the sets of columns whose names differ only in a number, in its order."""
    by_stem = defaultdict(list)
    for column in columns:
        if match := re.fullmatch(r"(.*?)(\d{1,9})(\W*)", folded(column.name)):
            by_stem[re.sub(r"[\s_-]", "", match[1])].append((int(match[2]), column))
    return [
        [column for _, column in sorted(run, key=lambda member: member[0])]
        for run in by_stem.values()
        if len(run) > 1
    ]
