"""JSON Lines: each line is an object, or a bare list of numbers."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate, chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faiss_tq.cli._inputs import text
from faiss_tq.cli._inputs.cells import as_vector, numbers, shortened
from faiss_tq.cli._inputs.columns import Column, choose, find_name
from faiss_tq.cli._inputs.stored import HEAD_ROWS, MAX_NESTING, Selection, Stored

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
_BARE = "vector"
_ONE_A_LINE = 'JSON Lines has one object a line, as to_json(orient="records", lines=True) writes'


@contextmanager
def open_json_lines(path: Path, selection: Selection) -> Iterator[Stored]:
    with text.open_lines(path) as lines:
        records = ((n, _parse(line, n)) for n, line in enumerate(lines, 1) if line.strip())
        head = list(islice(records, HEAD_ROWS))
        if not head:
            raise ValueError("it holds no vectors")
        names = list(dict.fromkeys(name for _, fields in head for name in fields))
        columns = [Column(name, [fields.get(name) for _, fields in head]) for name in names]
        layout = choose(_without_respellings(columns), selection)
        coordinates = [column.name for column in layout.vectors]
        # A longer vector than those of the first rows would have this field.
        beyond = re.sub(r"\d+(?=\W*$)", lambda n: f"{int(n[0]) + 1:0{len(n[0])}}", coordinates[-1])
        numbered = selection.column is None and len(coordinates) > 1 and beyond not in names

        def read(fields: dict[str, Any]) -> tuple[NDArray[np.float64], Any]:
            if numbered and fields.get(beyond) is not None:
                raise ValueError(f"has {beyond!r}, and the first rows end at {coordinates[-1]!r}")
            items = [_field(fields, name) for name in coordinates]
            vector = as_vector(items[0]) if layout.in_one_cell else numbers(items, coordinates)
            return vector, layout.ids and _field(fields, layout.ids.name)

        blocks = text.blocks(chain(head, records), read, layout.ids is not None)
        yield Stored(blocks, layout.origin)


def _without_respellings(columns: list[Column]) -> list[Column]:
    """Join fields whose names differ only in letter case, if no row has both."""
    joined: dict[str, Column] = {}
    for column in columns:
        first = joined.setdefault(column.name.casefold(), column)
        pairs = list(zip(first.head, column.head, strict=True))
        if first is not column and all(None in pair for pair in pairs):
            head = [b if a is None else a for a, b in pairs]
            joined[column.name.casefold()] = Column(first.name, head)
        elif first is not column:
            joined[f"{column.name}\0"] = column
    return list(joined.values())


def _field(fields: dict[str, Any], name: str) -> Any:
    return fields[name] if name in fields else fields.get(find_name(name, list(fields)) or name)


def _parse(line: str, number: int) -> dict[str, Any]:
    """Return the fields of a line. Those of an inner object are named outer.inner."""
    if line.count("[") + line.count("{") > MAX_NESTING:
        brackets = re.finditer(r"[][{}]", _STRING.sub("", line))
        if any(d > MAX_NESTING for d in accumulate(1 if b[0] in "[{" else -1 for b in brackets)):
            raise ValueError(f"line {number:,} is nested more than {MAX_NESTING} deep")
    try:
        value = json.loads(line.strip(), object_pairs_hook=_object, strict=False)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"line {number:,} is not JSON: {error.msg.removesuffix(' at')} at character "
            f"{error.pos + 1:,}. {_ONE_A_LINE}."
        ) from None
    except ValueError as error:
        raise ValueError(f"line {number:,}: {error}") from None
    if isinstance(value, dict):
        return dict(_flattened(value, ""))
    if isinstance(value, list) and value and isinstance(value[0], dict):
        raise ValueError(f"line {number:,} is a list of objects. {_ONE_A_LINE}.")
    if not isinstance(value, list):
        raise ValueError(f"line {number:,} holds {shortened(value)}, not an object or a list")
    return {_BARE: value}


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        for name, value in pairs:
            if fields[name] != value:
                raise ValueError(f"the field {name!r} has two values")
    return fields


def _flattened(fields: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        # Embedding services answer with a list of one object.
        inner = value[0] if isinstance(value, list) and len(value) == 1 else value
        if isinstance(inner, dict):
            yield from _flattened(inner, f"{prefix}{name}.")
        else:
            yield prefix + name, value
