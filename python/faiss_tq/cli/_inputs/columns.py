"""Which columns of a table are the vectors, and which the ids. Doubt is an error, never a guess."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from faiss_tq.cli._inputs.cells import as_id, as_number, is_null, looks_like_vector
from faiss_tq.cli._inputs.id_signs import Verdict, verdicts
from faiss_tq.cli._inputs.stored import Origin, Selection, check_dimension

# What pandas, R and Spark call a saved index.
_ROW_LABEL = re.compile(r"|index|level_\d+|unnamed: \d+(\.\d+)?|__\w+__|row(_?n(ame|um|r)\w*)?")
_ID = re.compile(
    r"(?i:(.*[^a-z0-9])?(u?ids?|idx|pk)|id[^a-z0-9].*|(row|doc|user|item)id)|.*[a-z]I[dD]s?"
)


@dataclass(frozen=True, eq=False)
class Column:
    """`head` has its first values. `lists` says that its type alone shows it to hold vectors."""

    name: str
    head: Sequence[Any] = ()
    lists: bool = False
    is_row_label: bool = False

    def holds_vectors(self) -> bool:
        return self.lists or self._mostly(looks_like_vector)

    def holds_numbers(self) -> bool:
        return self._mostly(lambda value: as_number(value) is not None)

    def is_empty(self) -> bool:
        return not self.lists and all(map(is_null, self.head))

    def whole_numbers(self) -> list[int] | None:
        """Return the head's values if all that are there are whole numbers."""
        values = [as_id(value) for value in self.head if not is_null(value)]
        return [v for v in values if v is not None] if values and None not in values else None

    def _mostly(self, test: Any) -> bool:
        values = [value for value in self.head if not is_null(value)]
        return bool(values) and 2 * sum(map(test, values)) >= len(values)


@dataclass(frozen=True)
class Layout:
    """With `in_one_cell`, `vectors` is one column of lists. Otherwise each is a coordinate."""

    vectors: Sequence[Column]
    in_one_cell: bool
    ids: Column | None
    origin: Origin


def choose(columns: Sequence[Column], selection: Selection) -> Layout:
    """Find the vectors and the ids. Columns with no names of their own are called 0, 1, 2…"""
    check_dimension(len(columns))
    named_ids = _named(selection.id_column, columns) if selection.id_column else None
    unnamed_ids: list[Column] = []
    if selection.column is not None:
        vectors = _spelled(selection.column, [c for c in columns if c is not named_ids])
    else:
        free = [c for c in columns if c is not named_ids and not _is_label(c)]
        vectors = _only_candidate(free, columns, selection.flag)
        if vectors[0].name.isdecimal() and len(vectors) > 1:
            vectors, unnamed_ids = _without_unnamed_ids(vectors, selection.flag)
    if len(vectors) == 1 and columns[0].name == "0":
        unnamed_ids = [columns[0]]
    taken = set(vectors)
    ids, why_no_ids = choose_ids([c for c in columns if c not in taken], selection, unnamed_ids)
    in_one_cell = len(vectors) == 1 and not vectors[0].holds_numbers()
    origin = Origin(_label(vectors), ids.name if ids else None, why_no_ids)
    return Layout(vectors, in_one_cell, ids, origin)


def choose_ids(
    columns: Sequence[Column], selection: Selection, unnamed: Sequence[Column] = ()
) -> tuple[Column | None, str]:
    """Return the column of ids, or None and the reason."""
    if not selection.with_ids:
        return None, "they were not asked for"
    if selection.id_column is not None:
        return _named(selection.id_column, columns), ""
    found = [c for c in columns if _key(c.name) in ("id", "ids", "_id")]
    if found:
        # One bad id among whole numbers is an error later on, and no reason to drop them all.
        usable = [c for c in found if c._mostly(lambda value: as_id(value) is not None)]
        if not usable:
            return None, f"{found[0].name!r} does not hold exact whole numbers"
    else:
        likely = [c for c in columns if names_ids(c.name) or c in unnamed]
        usable = [c for c in likely if _are_distinct(c.whole_numbers())]
    usable = [c for c in usable if c.name == selection.usual_ids] or usable
    if len(usable) > 1:
        raise ValueError(
            f"the ids could be {quoted([c.name for c in usable])}; choose one with --id-column, "
            "or give `--id-column none` for row numbers"
        )
    if usable:
        return usable[0], ""
    others = [c.name for c in columns if _are_distinct(c.whole_numbers())]
    hint = f" (--id-column could name {quoted(others)})" if others else ""
    return None, Origin.why_no_ids + hint


def names_ids(name: str) -> bool:
    return _ID.fullmatch(name.strip()) is not None


def find_name(wanted: str, names: Sequence[str]) -> str | None:
    """Return `wanted` as it is spelled among `names`, whatever the letter case."""
    if wanted in names:
        return wanted
    return next((name for name in names if _key(name) == _key(wanted)), None)


def quoted(names: Sequence[str]) -> str:
    shown = [repr(name) for name in names]
    return ", ".join(shown if len(shown) <= 12 else [*shown[:9], "…", *shown[-2:]]) or "none"


def _key(name: str) -> str:
    return name.strip().casefold()


def _is_label(column: Column) -> bool:
    name = column.name
    return column.is_row_label or names_ids(name) or bool(_ROW_LABEL.fullmatch(_key(name)))


def _are_distinct(values: Sequence[int] | None) -> bool:
    return values is not None and len(set(values)) == len(values)


def _named(wanted: str, columns: Sequence[Column]) -> Column:
    names = [column.name for column in columns]
    if (name := find_name(wanted, names)) is None:
        raise ValueError(f"it has no column {wanted!r}; it has {quoted(names)}")
    if names.count(name) > 1:
        raise ValueError(f"it has {names.count(name)} columns named {name!r}")
    return columns[names.index(name)]


def _spelled(spelling: str, columns: Sequence[Column]) -> list[Column]:
    """Read a name, or a list with commas of names and ranges FIRST..LAST."""
    if find_name(spelling, [column.name for column in columns]) is not None:
        return [_named(spelling, columns)]
    chosen = []
    for part in spelling.split(","):
        first, dots, last = part.partition("..")
        ends = _named(first, columns), _named(last if dots else first, columns)
        run = next((f for f in _families(columns) if set(ends) <= set(f)), list(columns))
        if run.index(ends[0]) > run.index(ends[1]):
            raise ValueError(f"its column {first!r} comes after {last!r}")
        chosen += run[run.index(ends[0]) : run.index(ends[1]) + 1]
    return chosen


def _families(columns: Sequence[Column]) -> list[list[Column]]:
    """Return the sets of columns whose names differ only in a number, in its order."""
    by_stem = defaultdict(list)
    for column in columns:
        if match := re.fullmatch(r"(.*?)(\d{1,9})(\W*)", _key(column.name)):
            by_stem[re.sub(r"[\s_-]", "", match[1])].append((int(match[2]), column))
    return [
        [column for _, column in sorted(family, key=lambda member: member[0])]
        for family in by_stem.values()
        if len(family) > 1
    ]


def _only_candidate(free: Sequence[Column], columns: Sequence[Column], flag: str) -> list[Column]:
    candidates = [[column] for column in free if column.holds_vectors()]
    numbers = {column for column in free if column.holds_numbers()}
    for family in _families(free):
        members = [column for column in family if column in numbers]
        if not family[0].name.isdecimal():
            if 2 * len(members) > len(family):
                candidates.append(family)
        elif len(members) > 1 and not any(column.holds_vectors() for column in family):
            # With no header, text may stand anywhere. An empty column among numbers is a fault.
            span = family[family.index(members[0]) : family.index(members[-1]) + 1]
            candidates.append([c for c in span if c in numbers or c.is_empty()])
    if not candidates and numbers:
        candidates = _plain_numbers([column for column in free if column in numbers])
    if not candidates:
        raise ValueError(
            "no column holds lists of numbers or is clearly a coordinate; "
            f"it has {quoted([column.name for column in columns])}, to choose from with {flag}"
        )
    if len(candidates) > 1:
        raise ValueError(
            f"the vectors could be {quoted([_label(c) for c in candidates])}; choose with {flag}"
        )
    names = [_key(column.name) for column in candidates[0]]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"it has several columns named {twice!r}")
    return candidates[0]


def _plain_numbers(numbers: list[Column]) -> list[list[Column]]:
    """Columns such as x, y and z are coordinates, unless a count or a label may be among them."""
    if len(numbers) == 1:
        return []
    usual = [c for c, verdict in _verdicts(numbers).items() if verdict is Verdict.COORDINATE]
    return [numbers] if len(usual) in (0, len(numbers)) else [usual, numbers]


def _without_unnamed_ids(run: list[Column], flag: str) -> tuple[list[Column], list[Column]]:
    """Take ids off the ends of unnamed columns, where only their values can tell them apart."""
    verdict = _verdicts(run)
    run, ids = list(run), []
    for end in 0, -1:
        while len(run) > 1 and len(set(run[end].whole_numbers() or ())) > 1:
            if verdict[run[end]] is Verdict.IDS:
                ids.append(run.pop(end))
            elif verdict[run[end]] is Verdict.DOUBT:
                rest = _label(run[1:] if end == 0 else run[:-1])
                raise ValueError(
                    f"its column {run[end].name} is unlike the others, and may be ids or labels. "
                    f"Give `{flag} {rest}` to leave it out, or `{flag} {_label(run)}` to keep it."
                )
            else:
                break
    return run, ids


def _verdicts(columns: Sequence[Column]) -> dict[Column, Verdict]:
    heads = [[v for v in map(as_number, column.head) if v is not None] for column in columns]
    whole = [column.whole_numbers() is not None for column in columns]
    return dict(zip(columns, verdicts(heads, whole), strict=True))


def _label(columns: Sequence[Column]) -> str:
    """Spell columns as --column takes them."""
    if len(columns) > 1 and [list(columns)] == _families(columns):
        return f"{columns[0].name}..{columns[-1].name}"
    return ",".join(column.name for column in columns)
