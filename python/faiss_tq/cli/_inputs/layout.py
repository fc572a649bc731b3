"""Which columns of a table are the vectors.

There is one rule: columns are taken only if nothing else in the file could be the vectors.
Otherwise the error lists the candidates, with the flag that chooses.

A candidate is a column whose cells read as vectors, a numbered run of columns, or failing those,
the plain numbers. A column that does not read as vectors could be them all the same, if it shows
more signs of it than the candidate does. There are two signs: room for a long vector, as a list,
bytes or a long run has, and a name like "embedding".
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import NDArray

from faiss_tq.cli._inputs import packed
from faiss_tq.cli._inputs.cells import as_vector, numbers
from faiss_tq.cli._inputs.columns import Column, runs, spelled, spelling_of
from faiss_tq.cli._inputs.id_columns import choose_ids, named_ids
from faiss_tq.cli._inputs.id_signs import Verdict, verdicts, without_strays
from faiss_tq.cli._inputs.names import (
    find_name,
    folded,
    is_made_up,
    mentions_embedding,
    names_embedding,
    names_ids,
    names_rows,
    quoted,
)
from faiss_tq.cli._inputs.stored import Origin, Selection, check_dimension

# Fewer numbers than this may be the corners of a box, or the scores of three models.
LONG_RUN = 8
_BOTH_SIGNS = 2


@dataclass(frozen=True)
class Layout:
    """With `in_one_cell`, `vectors` is one column. Otherwise each is a coordinate.

    `others` are the columns to keep as metadata. `signs` is the number that the vectors show.
    """

    vectors: Sequence[Column]
    names: Sequence[str]
    in_one_cell: bool
    ids: Column | None
    others: Sequence[Column]
    origin: Origin
    signs: int
    flag: str

    def vector(self, cells: Sequence[Any]) -> NDArray[Any]:
        """Return the vector in a row's cells of `vectors`. An error completes "row 5 ..."."""
        return as_vector(cells[0]) if self.in_one_cell else numbers(cells, self.names)

    @property
    def is_sure(self) -> bool:
        """Whether no column that the first rows leave empty could yet prove to be the vectors."""
        return self.signs == _BOTH_SIGNS

    def check_late(self, name: str, cell: Any, d: int) -> None:
        """Keep the rule for a cell of such a column. An error completes "row 5 ..."."""
        column = Column(name, [cell])
        if not column.has_room:
            return
        as_long = column.holds_vectors and not column.is_label and column.dimension >= d
        if as_long or signs(column) > self.signs:
            raise ValueError(
                f"may have a vector in {name!r}, which the first rows leave empty, so "
                f"{_doubt([str(self.origin.vectors), name], self.flag)}"
            )


def choose(columns: Sequence[Column], selection: Selection) -> Layout:
    """Find the vectors and the ids. Columns with no names of their own are called 0, 1, 2…"""
    if selection.id_column:
        named_ids(columns, selection)
    vectors, unnamed_ids = choose_vectors(columns, selection)
    in_one_cell = len(vectors) == 1 and not vectors[0].holds_numbers
    if in_one_cell:
        _check_bytes(vectors[0])
    taken = set(vectors)
    rest = [column for column in columns if column not in taken]
    if is_made_up(columns[0].name) and (in_one_cell or selection.keyed):
        unnamed_ids.append(columns[0])
    if selection.keyed:
        _refuse_repeated([column.name for column in rest if column.name])
    ids, origin = choose_ids(rest, selection, spelling_of(vectors), unnamed_ids)
    if selection.column is None and len(vectors) > 1 and is_made_up(vectors[0].name):
        ends, doubt = _unsure_ends(vectors, selection.flag), _stray_ends(vectors, selection.flag)
        origin = replace(origin, unsure_ends=ends, doubt=doubt)
    others = [c for c in rest if selection.with_metadata and c is not ids and not _counts_rows(c)]
    shown = _BOTH_SIGNS if selection.column is not None else signs_of_candidate(vectors)
    names = [column.name for column in vectors]
    return Layout(vectors, names, in_one_cell, ids, others, origin, shown, selection.flag)


def choose_vectors(
    columns: Sequence[Column], selection: Selection
) -> tuple[list[Column], list[Column]]:
    """Return the vectors' columns, and any at their ends whose values show them to be ids."""
    check_dimension(len(columns))
    ids = selection.id_column and find_name(selection.id_column, [c.name for c in columns])
    free = [column for column in columns if not ids or column.name != ids]
    if selection.column is not None:
        return spelled(selection.column, free), []
    candidates = _candidates([column for column in free if not column.is_label])
    least = min(map(signs_of_candidate, candidates), default=0)
    offered = {column for candidate in candidates for column in candidate}
    unread = [c for c in free if c not in offered and signs(c) > least]
    if any(column.holds_vectors for column in offered):
        unread = [c for c in unread if not c.holds_files or mentions_embedding(c.name)]
    # A list of token ids puts plain numbers in doubt, but is never taken unasked.
    candidates += [[c] for c in unread if candidates or not c.is_label]
    if not candidates:
        raise ValueError(
            "no column holds lists of numbers or is clearly a coordinate; "
            f"it has {quoted([c.name for c in columns])}, to choose from with {selection.flag}"
        )
    if len(candidates) > 1:
        raise ValueError(_doubt([spelling_of(c) for c in candidates], selection.flag))
    (vectors,) = candidates
    for path in selection.beside:
        if signs(Column(path, opaque=True)) > least:
            raise ValueError(
                f"the vectors could be {spelling_of(vectors)!r}, or lie in {path}; name the files "
                f"to read, or choose with {selection.flag}"
            )
    _refuse_repeated([folded(column.name) for column in vectors])
    if [vectors] == runs(vectors) and not mentions_embedding(vectors[0].name):
        has_ids = any(names_ids(column.name) for column in columns)
        return _without_unnamed_ids(vectors, has_ids, selection.flag)
    return vectors, []


def signs(column: Column) -> int:
    """Count the signs that a column holds the vectors, whether or not its cells read as such."""
    if column.has_room:
        is_one_id = column.is_label and not column.holds_vectors
        return _BOTH_SIGNS if mentions_embedding(column.name) else int(not is_one_id)
    if column.holds_numbers or not names_embedding(column.name):
        return 0
    # Cells that are null in the first rows are judged as they come. Unseen ones never are.
    return 1 if column.head else _BOTH_SIGNS


def signs_of_candidate(columns: Sequence[Column]) -> int:
    if len(columns) > 1 and [columns] != runs(columns):
        return 0
    # A vector that cannot be read has no dimension, and its error comes by its row.
    d = len(columns) if len(columns) > 1 else columns[0].dimension or LONG_RUN
    return (d >= LONG_RUN) + mentions_embedding(columns[0].name)


def _doubt(candidates: Sequence[str], flag: str) -> str:
    return f"the vectors could be {quoted(candidates)}; choose with {flag}"


def _refuse_repeated(names: Sequence[str]) -> None:
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise ValueError(f"it has several columns named {name!r}")


def _candidates(free: Sequence[Column]) -> list[list[Column]]:
    candidates = [[column] for column in free if column.holds_vectors]
    for run in runs(free):
        members = [column for column in run if column.holds_numbers]
        if not is_made_up(run[0].name):
            if 2 * len(members) > len(run):
                candidates.append(run)
        elif len(members) > 1 and not any(column.holds_vectors for column in run):
            # With no header, text may stand anywhere. An empty column among numbers is a fault.
            span = run[run.index(members[0]) : run.index(members[-1]) + 1]
            span = span if run[0].name.isdecimal() else run
            candidates.append([c for c in span if c.holds_numbers or c.is_empty])
    taken = {column for candidate in candidates for column in candidate}
    plain = [column for column in free if column.holds_numbers and column not in taken]
    outnumber = len(plain) >= LONG_RUN and not any(map(signs_of_candidate, candidates))
    return candidates + (_plain_numbers(plain) if outnumber or not candidates else [])


def _plain_numbers(columns: list[Column]) -> list[list[Column]]:
    """Columns such as x, y and z are coordinates, unless a count or a label may be among them."""
    if len(columns) < 2:
        return []
    by_struct = defaultdict(list)
    for column in columns:
        by_struct[column.name.rpartition(".")[0] if column.is_field else ""].append(column)
    if len(by_struct) > 1:
        return [*by_struct.values(), columns]
    usual = [c for c, verdict in _verdicts(columns).items() if verdict is Verdict.COORDINATE]
    return [columns] if len(usual) in (0, len(columns)) else [usual, columns]


def _without_unnamed_ids(
    run: list[Column], has_ids: bool, flag: str
) -> tuple[list[Column], list[Column]]:
    """Take ids off a run's ends. Real names or a column of ids speak against that, so ask."""
    if run[0].whole_numbers() is None and run[-1].whole_numbers() is None:
        return run, []
    verdict, unnamed = _verdicts(run), is_made_up(run[0].name)
    run, ids = list(run), []
    for end in 0, -1:
        while len(run) > 1 and len(set(run[end].whole_numbers() or ())) > 1:
            if verdict[run[end]] is Verdict.IDS and unnamed and not has_ids:
                ids.append(run.pop(end))
            elif verdict[run[end]] in (Verdict.IDS, Verdict.DOUBT if unnamed else None):
                raise ValueError(_unlike_the_others(run, _without(run, end), flag))
            else:
                break
    return run, ids


def _unsure_ends(run: Sequence[Column], flag: str) -> list[tuple[int, str]]:
    """Beside fractions, an end that is one whole number so far may be labels in sorted order."""
    ends = [end for end in (0, -1) if len(set(run[end].whole_numbers() or ())) == 1]
    if not ends or all(column.whole_numbers() for column in run):
        return []
    return [(end, _unlike_the_others(run, _without(run, end), flag)) for end in ends]


def _stray_ends(run: Sequence[Column], flag: str) -> str | None:
    """Such an end may be a score, or a true coordinate such as a bias. A constant year is none."""
    if (inner := without_strays([column.numbers for column in run])) is None:
        return None
    for column in (*run[: inner.start], *run[inner.stop :]):
        values = set(column.whole_numbers() or ())
        if len(values) == 1 and abs(values.pop()) > 1:
            raise ValueError(_unlike_the_others(run, run[inner], flag))
    return _unlike_the_others(run, run[inner], flag)


def _without(run: Sequence[Column], end: int) -> Sequence[Column]:
    return run[1:] if end == 0 else run[:-1]


def _unlike_the_others(run: Sequence[Column], rest: Sequence[Column], flag: str) -> str:
    odd = run[0] if run[0] is not rest[0] else run[-1]
    return (
        f"its column {odd.name} is unlike the others, and may be ids or labels. "
        f"Give `{flag} {spelling_of(rest)}` to leave it out, "
        f"or `{flag} {spelling_of(run)}` to keep it."
    )


def _verdicts(columns: Sequence[Column]) -> dict[Column, Verdict]:
    whole = [column.whole_numbers() is not None for column in columns]
    return dict(zip(columns, verdicts([c.numbers for c in columns], whole), strict=True))


def _check_bytes(column: Column) -> None:
    """Any bytes read as float32, so only the values can show that they are of another type."""
    cells = [raw for raw in map(packed.as_bytes, column.values) if raw is not None]
    if 2 * len(cells) > len(column.values):
        usual = sorted(map(len, cells))[len(cells) // 2]
        if not packed.are_float32([raw for raw in cells if len(raw) == usual]):
            raise ValueError(
                f"its column {column.name!r} holds bytes or base64 that do not look like "
                "little-endian float32; save vectors of any other type as lists"
            )


def _counts_rows(column: Column) -> bool:
    return names_rows(column.name) and column.whole_numbers() == [*range(len(column.head))]
