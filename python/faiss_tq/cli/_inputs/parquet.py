"""Parquet, through pyarrow, a few rows of the needed columns at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faiss_tq._convert import batch_rows
from faiss_tq.cli._extras import import_extra
from faiss_tq.cli._inputs import text
from faiss_tq.cli._inputs.cells import as_vector, numbers
from faiss_tq.cli._inputs.columns import Column, Layout, choose
from faiss_tq.cli._inputs.stored import (
    HEAD_ROWS,
    MAX_NESTING,
    Block,
    Selection,
    Stored,
    check_dimension,
)

_BUFFER_BYTES = 1 << 16
_TEXT_ROWS = 256


@contextmanager
def open_parquet(path: Path, selection: Selection) -> Iterator[Stored]:
    pa = import_extra("pyarrow", "parquet", "Reading a Parquet file")
    import_extra("pyarrow.compute", "parquet", "Reading a Parquet file")
    pq = import_extra("pyarrow.parquet", "parquet", "Reading a Parquet file")
    try:
        # By default pyarrow reads a whole row group at once, and that may be the whole file.
        with pq.ParquetFile(
            path, pre_buffer=False, buffer_size=_BUFFER_BYTES, page_checksum_verification=True
        ) as file:
            yield _Table(pa, file).stored(selection) if file.metadata.num_rows else Stored(())
    except pa.ArrowException as error:
        raise ValueError(f"it is cut short, damaged or no Parquet file ({error})") from None


class _Table:
    """An open file, in which the field b of a struct a is the column "a.b"."""

    def __init__(self, pa: Any, file: Any) -> None:
        self._pa, self._file = pa, file
        self._types = dict(self._leaves(file.schema_arrow, "", 0))
        saved = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
        self._labels = [name for name in saved if isinstance(name, str)]
        # pandas saves an index that is a range as its bounds alone, even one named "id".
        self._ranges = {
            str(index["name"]): rows
            for index in saved
            if isinstance(index, dict) and index["name"] not in (None, *self._types)
            if len(rows := range(index["start"], index["stop"], index["step"]))
            == file.metadata.num_rows
        }

    def stored(self, selection: Selection) -> Stored:
        is_ = self._pa.types
        scalars = [
            name
            for name, kind in self._types.items()
            if self._is_number(kind) or is_.is_dictionary(kind) or self._is_text(kind)
        ]
        first = next(self._batches(scalars, HEAD_ROWS)) if scalars else {}
        columns = [
            Column(
                name,
                first[name].to_pylist() if name in first else (),
                lists=self._is_vector(kind),
                is_row_label=name in self._labels,
            )
            for name, kind in self._types.items()
        ]
        columns += [Column(n, r[:HEAD_ROWS], is_row_label=True) for n, r in self._ranges.items()]
        layout = choose(columns, selection)
        return Stored(self._blocks(layout), layout.origin)

    def _blocks(self, layout: Layout) -> Iterator[Block]:
        names = [column.name for column in layout.vectors]
        ids = layout.origin.ids
        typed = all(c.lists or self._is_number(self._types.get(c.name)) for c in layout.vectors)
        step = batch_rows(self._values_a_row(names)) if typed else _TEXT_ROWS
        start = 0
        for batch in self._batches([*names, *([ids] if ids else [])], step):
            cells = [batch[name] for name in names]
            vectors = self._matrix(cells, layout.in_one_cell) if typed else None
            if vectors is None:
                vectors = _row_by_row(cells, layout, start)
            block = Block(vectors)
            if ids in self._ranges:
                block = replace(block, ids=self._ranges[ids][start : start + len(vectors)])
            elif ids is not None:
                # An array keeps a float's width, which says how large an id it holds exactly.
                floats = self._pa.types.is_floating(batch[ids].type)
                values = batch[ids].to_numpy(False) if floats else batch[ids].to_pylist()
                block = replace(block, ids=values)
            yield block
            start += len(vectors)

    def _matrix(self, cells: Sequence[Any], in_one_cell: bool) -> NDArray[Any] | None:
        """Return a batch as a matrix, or None if it has a null or a ragged row."""
        rows = len(cells[0])
        if in_one_cell:
            values, long_axes = cells[0], 0
            while self._is_list(values.type):
                lengths = self._pa.compute.list_value_length(values).to_numpy(False)
                if values.null_count or not lengths[0] or (lengths != lengths[0]).any():
                    return None
                long_axes += lengths[0] > 1
                values = values.flatten()
            cells = [values]
            if long_axes > 1 or not self._is_number(values.type):
                return None
        if any(values.null_count for values in cells):
            return None
        arrays = [
            (values.cast("float64") if self._pa.types.is_decimal(values.type) else values)
            for values in cells
        ]
        matrix = np.stack([values.to_numpy(False) for values in arrays], axis=-1)
        return matrix.reshape(rows, -1)

    def _batches(self, names: Sequence[str], rows: int) -> Iterator[dict[str, Any]]:
        stored = [name for name in names if name in self._types]
        for batch in self._file.iter_batches(rows, columns=stored, use_threads=False):
            if batch.num_rows:
                yield dict(self._arrays(batch.schema, batch.columns, ""))

    def _arrays(self, fields: Any, arrays: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for field, array in zip(fields, arrays, strict=True):
            array = getattr(array, "storage", array)
            if self._pa.types.is_struct(array.type):
                yield from self._arrays(array.type, array.flatten(), f"{prefix}{field.name}.")
            else:
                yield prefix + field.name, array

    def _leaves(self, fields: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
        names = [field.name for field in fields]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"it has several columns named {prefix + twice!r}")
        for field in fields:
            kind = inner = getattr(field.type, "storage_type", field.type)
            for levels in count(depth):
                if levels > MAX_NESTING:
                    raise ValueError(f"its columns are nested more than {MAX_NESTING} deep")
                if not self._is_list(inner):
                    break
                inner = inner.value_type
            if self._pa.types.is_struct(kind):
                yield from self._leaves(kind, f"{prefix}{field.name}.", depth + 1)
            else:
                yield prefix + field.name, kind

    def _values_a_row(self, names: Sequence[str]) -> int:
        """Return the dimension as the file's footer gives it, before any vector is read."""
        if len(names) > 1:
            return len(names)
        metadata, most = self._file.metadata, 1
        paths = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            for i, path in enumerate(paths):
                if group.num_rows and f"{path}.".startswith(f"{names[0]}."):
                    most = max(most, group.column(i).num_values // group.num_rows)
        check_dimension(most)
        return most

    def _is_list(self, kind: Any) -> bool:
        return hasattr(kind, "value_field")

    def _is_text(self, kind: Any) -> bool:
        is_ = self._pa.types
        return bool(is_.is_string(kind) or is_.is_large_string(kind) or is_.is_string_view(kind))

    def _is_number(self, kind: Any) -> bool:
        is_ = self._pa.types
        return kind is not None and any(
            test(kind) for test in (is_.is_floating, is_.is_integer, is_.is_decimal)
        )

    def _is_vector(self, kind: Any) -> bool:
        inner = kind
        while self._is_list(inner):
            inner = inner.value_type
        return inner is not kind and self._is_number(inner)


def _row_by_row(cells: Sequence[Any], layout: Layout, start: int) -> NDArray[np.float64]:
    """Read vectors that are text, or find the faulty row of a batch that is no matrix."""
    names = [column.name for column in layout.vectors]

    def read(items: Sequence[Any]) -> tuple[NDArray[np.float64], None]:
        return (as_vector(items[0]) if layout.in_one_cell else numbers(items, names)), None

    rows = zip(*(values.to_pylist() for values in cells), strict=True)
    blocks = text.blocks(((None, items) for items in rows), read, with_ids=False, start=start)
    return np.concatenate([block.vectors for block in blocks])
