"""JSON as a table. A record is an object or a bare list, and has one embedding or several.

The field b of an inner object a is the column "a.b", also where a is a list of objects.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice, zip_longest
from pathlib import Path
from typing import Any

from faiss_tq.cli._inputs import json_values, metadata, rows, text
from faiss_tq.cli._inputs.cells import (
    as_id,
    as_number,
    looks_like_vector,
    shortened,
    sparse_or_dense,
)
from faiss_tq.cli._inputs.columns import Column
from faiss_tq.cli._inputs.id_signs import without_strays
from faiss_tq.cli._inputs.layout import LONG_RUN, Layout, choose, choose_vectors, signs_of_candidate
from faiss_tq.cli._inputs.names import (
    find_name,
    folded,
    mentions_embedding,
    names_ids,
    wraps_element,
)
from faiss_tq.cli._inputs.stored import HEAD_ROWS, NoVectorsError, Selection, Stored

_Fields = dict[str, Any]

_BARE = "vector"
# Only a name in the plural says that a list of lists is several rows, and not a row's tokens.
_SEVERAL = re.compile(r"(.*[^a-z])?(embeddings|vectors|predictions)(\..*)?")
# Besides ids, the lists that have an entry for each of several embeddings.
_PER_EMBEDDING = re.compile(
    r"(.*\.)?(keys?|uuids?|texts|inputs?|documents|metadatas|sentences|uris)"
)
_ONE_DOCUMENT = (
    "Its JSON is one object. If that is a whole table, save it as JSON Lines or as an array of "
    'objects, as to_json(orient="records") does.'
)


@contextmanager
def open_json(path: Path, selection: Selection) -> Iterator[Stored]:
    with text.open_text(path) as file:
        values = json_values.values(file)
        head = list(islice(values, HEAD_ROWS))
        if not head or head == [(head[0][0], [])]:
            raise NoVectorsError("it holds no vectors")
        # One object may be a whole table, with its rows inside it in any of many ways.
        is_one_object = len(head) == 1 and isinstance(head[0][1], dict)
        if is_one_object and (frame := _rows_of_frame(head[0][1])):
            yield stored(((None, row) for row in frame), selection)
            return
        in_cells = _are_cells([v for _, v in head], selection)
        with _advice(_ONE_DOCUMENT if is_one_object else None):
            table = stored(
                ((n, _record(v, n, in_cells)) for n, v in chain(head, values)), selection
            )
            # The parts of a folder must agree on this name, whichever way each was read.
            if in_cells and table.origin.vectors == f"0..{len(head[0][1]) - 1}":
                table = replace(table, origin=replace(table.origin, vectors=_BARE))
            yield table


def stored(records: Iterator[tuple[int | None, _Fields]], selection: Selection) -> Stored:
    """Read records, each with its line if it has one."""
    first = list(islice(records, HEAD_ROWS))
    layout, filled = _choose([record for _, record in first], selection)
    table = (
        (line, fields)
        for line, record in chain(first, records)
        for fields in _rows(record, layout.names[0])
    )
    return Stored(rows.blocks(table, _RowReader(layout, filled, selection).read), layout.origin)


def _rows_of_frame(columns: _Fields) -> list[_Fields]:
    """Return the rows of pandas's default `to_json`, which is {column: {row number: cell}}."""
    labels: Any = next(iter(columns.values()), None)
    if not all(isinstance(c, dict) and c.keys() == labels.keys() for c in columns.values()):
        return []
    # With numbers at both levels, either could be the rows.
    if not (labels and all(map(str.isdecimal, labels))) or all(map(str.isdecimal, columns)):
        return []
    # JavaScript writes one typed array so.
    if len(columns) == 1 and all(as_number(cell) is not None for cell in labels.values()):
        return []
    counts_rows = list(labels) == [str(i) for i in range(len(labels))]
    return [
        ({} if counts_rows else {"index": int(label)}) | {n: c[label] for n, c in columns.items()}
        for label in labels
    ]


@contextmanager
def _advice(advice: str | None) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if advice is None or type(error) is not ValueError:
            raise
        raise ValueError(f"{str(error).rstrip('.')}. {advice}") from None


class _RowReader:
    """`filled` are the columns that have a value in the first rows."""

    def __init__(self, layout: Layout, filled: Iterable[str], selection: Selection) -> None:
        self._layout, self._filled = layout, set(filled)
        self._with_metadata = selection.with_metadata
        self._taken = {folded(c.name) for c in (*layout.vectors, layout.ids) if c}
        # A longer vector than those of the first rows would have this field.
        last = layout.names[-1]
        beyond = re.sub(r"\d+(?=\W*$)", lambda n: f"{int(n[0]) + 1:0{len(n[0])}}", last)
        numbered = selection.column is None and not layout.in_one_cell
        self._beyond = beyond if numbered and beyond not in self._filled else None

    def read(self, fields: _Fields) -> rows.Row:
        layout = self._layout
        if self._beyond and fields.get(self._beyond) is not None:
            raise ValueError(
                f"has {self._beyond!r}, and the first rows end at {layout.names[-1]!r}"
            )
        vector = layout.vector([_field(fields, name) for name in layout.names])
        for name in () if layout.is_sure else fields.keys() - self._filled:
            for inner, cell in _offered({name: fields[name]}):
                if inner not in self._filled and folded(inner) not in self._taken:
                    layout.check_late(inner, cell, len(vector))
        ids = layout.origin.ids
        its_id = None if ids is None else metadata.tagged_value(ids, _field(fields, ids))
        if not self._with_metadata:
            return rows.Row(vector, its_id)
        others = {name: cell for name, cell in fields.items() if folded(name) not in self._taken}
        return rows.Row(vector, its_id, metadata.without_tags(others))


def _choose(records: Sequence[_Fields], selection: Selection) -> tuple[Layout, list[str]]:
    """Find the vectors first, as they say what a row is, and then the ids among those rows."""
    columns = _columns([dict(_offered(record)) for record in records], records)
    filled = [column.name for column in columns if not column.is_empty]
    vectors, _ = choose_vectors(columns, selection)
    table = (fields for record in records for fields in _rows(record, vectors[0].name))
    first = list(islice(table, HEAD_ROWS))
    # Any list of objects that a row still has is of other things, such as authors with their ids.
    fields_of = _flattened if selection.id_column is None else _offered
    if len(vectors) > 1:
        own = {name for fields in first for name, _ in fields_of(fields)}
        kept = [c for c in columns if c.name in own or not names_ids(c.name) or c in vectors]
        return choose(kept, selection), filled
    name = vectors[0].name
    head = [dict(fields_of(fields)) | {name: _field(fields, name)} for fields in first]
    layout = choose(_columns(head, records), replace(selection, column=name))
    if selection.column is None:
        layout = replace(layout, signs=signs_of_candidate(vectors))
    return layout, filled


def _columns(table: Sequence[_Fields], records: Sequence[_Fields]) -> list[Column]:
    """Fields whose names differ only in letter case are one column, if no row has both."""
    heads: dict[str, list[Any]] = {}
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(chain.from_iterable(table)):
        head = [fields.get(name) for fields in table]
        first = spellings.setdefault(name.casefold(), name)
        pairs = list(zip(heads.get(first, head), head, strict=True))
        if first != name and all(None in pair for pair in pairs):
            heads[first] = [b if a is None else a for a, b in pairs]
        else:
            heads[name] = head
    outer = set(chain.from_iterable(records))
    return [Column(name, head, is_field=name not in outer) for name, head in heads.items()]


def _field(fields: _Fields, name: str) -> Any:
    if name in fields:
        return fields[name]
    inner = dict(_offered(fields))
    return inner.get(find_name(name, list(inner)) or name)


def _record(value: Any, line: int, in_cells: bool) -> _Fields:
    if isinstance(value, dict):
        return value
    if not isinstance(value, list):
        raise ValueError(f"line {line:,} holds {shortened(value)}, not an object or a list")
    return {str(i): cell for i, cell in enumerate(value)} if in_cells else {_BARE: value}


def _are_cells(head: Sequence[Any], selection: Selection) -> bool:
    """Whether bare lists may be more than vectors, and so are rows of a table with no header."""
    if not all(isinstance(value, list) and len(value) > 1 for value in head):
        return False
    if selection.column is not None:
        return folded(selection.column) != _BARE
    # A row may be [id, text, vector].
    if any(isinstance(cell, list) and len(cell) > 1 for cell in head[0]):
        return True
    if any(isinstance(cell, str) and as_number(cell) is None for cell in head[0]):
        return True
    if without_strays([Column("", cells).numbers for cells in zip_longest(*head)]):
        return True
    # Whole numbers at an end may be ids or labels.
    ends = ([as_id(value[end]) for value in head] for end in (0, -1))
    return (
        len(head) >= LONG_RUN
        and any(None not in end for end in ends)
        and any(as_id(cell) is None for value in head for cell in value)
    )


def _flattened(fields: _Fields, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if "indices" in fields and "values" in fields:
        vector = sparse_or_dense(fields.get("size"), fields["indices"], fields["values"])
        if vector is not fields["values"]:
            fields = fields | {"values": vector, "indices": None}
    # These describe Spark's vector, and are no data of their own.
    hidden = ("type", "size", "indices") if _is_spark_vector(fields) else ()
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif name not in hidden:
            yield prefix + name, value


def _is_spark_vector(fields: _Fields) -> bool:
    return (
        "values" in fields
        and fields.get("type") in (0, 1)
        and fields.keys() <= {"type", "size", "indices", "values"}
    )


def _offered(fields: _Fields, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the columns of a record. Of several objects in a list, only vectors are columns."""
    for name, value in _flattened(fields, prefix):
        if not _are_objects(value):
            yield name, value
        elif len(value) == 1:
            yield from _offered(value[0], f"{name}.")
        else:
            inner = [pair for pair in _offered(value[0], f"{name}.") if _is_embedding(*pair)]
            yield from inner or [(name, value)]


def _is_embedding(name: str, cell: Any) -> bool:
    if mentions_embedding(name):
        return Column(name, [cell]).has_room
    return looks_like_vector(cell) and not (isinstance(cell, list) and len(cell) < LONG_RUN)


def _are_objects(value: Any) -> bool:
    """Whether it is a list of objects, other than those that each wrap an element of a vector."""
    if not (isinstance(value, list) and value and all(isinstance(item, dict) for item in value)):
        return False
    wrapped = len(value[0]) == 1 and wraps_element(next(iter(value[0])))
    return not (wrapped and looks_like_vector(value[:1]))


def _rows(record: _Fields, column: str, prefix: str = "") -> Iterator[_Fields]:
    """Yield a row for each vector that a record has in `column`."""
    fields = dict(_flattened(record, prefix))
    if column in fields:
        cell = fields[column]
        if _SEVERAL.fullmatch(folded(column)) and _are_vectors(cell):
            yield from (_share(fields, i, len(cell)) | {column: v} for i, v in enumerate(cell))
            return
    else:
        for name, items in fields.items():
            if column.startswith(f"{name}.") and _are_objects(items):
                # A service numbers its answers, and does not promise their order.
                if all(type(item.get("index")) is int for item in items):
                    items = sorted(items, key=lambda item: item["index"])
                outer = {other: cell for other, cell in fields.items() if other != name}
                for i, item in enumerate(items):
                    shared = _share(outer, i, len(items))
                    yield from (shared | inner for inner in _rows(item, column, f"{name}."))
                return
    yield fields


def _are_vectors(cell: Any) -> bool:
    if not (isinstance(cell, list) and cell):
        return False
    if isinstance(cell[0], list):
        return len(cell[0]) > 1
    return isinstance(cell[0], str) and looks_like_vector(cell[0])


def _share(fields: _Fields, i: int, count: int) -> _Fields:
    """Return the fields of a record that go with embedding `i` of its `count`."""
    own = {
        name: cell[i]
        for name, cell in fields.items()
        if isinstance(cell, list) and len(cell) == count
        if names_ids(name) or _PER_EMBEDDING.fullmatch(folded(name))
    }
    return dict(_flattened(fields | own)) if own else fields
