"""Files that hold several arrays by name: the choice among them, .npz and safetensors."""

import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faiss_tq.cli._extras import import_extra
from faiss_tq.cli._inputs.columns import Column
from faiss_tq.cli._inputs.id_columns import choose_ids
from faiss_tq.cli._inputs.layout import LONG_RUN, signs
from faiss_tq.cli._inputs.matrices import mapped, npy_header
from faiss_tq.cli._inputs.names import (
    find_name,
    is_the_id,
    mentions_embedding,
    names_ids,
    quoted,
    subject,
)
from faiss_tq.cli._inputs.stored import (
    HEAD_ROWS,
    Array,
    Selection,
    Stored,
    holds_numbers,
    matrix_layout,
    stored_array,
)

# An entry that cannot be read is the reason why. It stays a candidate, as it may be the one meant.
Entries = Mapping[str, Array | str]

_RANGE_BYTES = 1 << 24


def stored_entry(
    entries: Entries, name: str, selection: Selection, distance: str | None = None
) -> Stored:
    """Read the matrix `name`, with the ids and the metadata that lie beside it."""
    matrix = entries[name]
    if isinstance(matrix, str):
        raise ValueError(f"{name!r} {matrix}")
    count = stored_array(matrix).count or 0
    fitting = {
        other: array
        for other, array in entries.items()
        if isinstance(array, Array) and count in array.shape and prod(array.shape) == count
        if other != name and count
    }
    own = [other for other in entries if other != name and _belongs(other, name)]
    own = [other for other in own if not _are_ids_of_another(other, name, entries)]
    offered = [o for o in own if selection.with_ids and (names_ids(o) or selection.keyed)]
    rows = np.arange(min(count, HEAD_ROWS))
    columns = [
        Column(other, head=array.read(array.shape.index(count), rows).ravel().tolist())
        for other, array in fitting.items()
        if other in offered or selection.id_column
    ]
    ids, origin = choose_ids(columns, selection, name, exact=_nearest_ids(columns, name))
    if selection.with_ids and not any(names_ids(column.name) for column in columns):
        for other in filter(names_ids, entries):
            array = entries[other]
            fault = array if isinstance(array, str) else f"has the shape {array.shape}"
            why = f"there are {count:,} vectors, and {other!r} {fault}"
            if other in fitting:
                fault = "lies in another group than the vectors"
                if _belongs(other, name):
                    fault = "is named after another matrix"
                why = f"{other!r} {fault} (--id-column could name it)"
            origin = replace(origin, why_no_ids=why)
    others = {
        _leaf(other): fitting[other]
        for other in own
        if selection.with_metadata and other in fitting and other != origin.ids
    }
    its_ids = fitting[ids.name] if ids else None
    return stored_array(matrix, replace(origin, distance=distance), its_ids, others)


def _belongs(other: str, matrix: str) -> bool:
    """Whether an array is of the matrix's own group, or is the ids of a group around it."""
    (group, _, leaf), own = other.rpartition("/"), matrix.rpartition("/")[0]
    if group in (own, f"{own}/meta".lstrip("/"), f"{own}/metadata".lstrip("/")):
        return True
    return is_the_id(leaf) and (not group or own.startswith(f"{group}/"))


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _nearest_ids(columns: Sequence[Column], matrix: str) -> list[Column]:
    """Return the arrays named `id` in the nearest group that has any with a name like ids."""
    depths = {c: min(c.name.count("/"), matrix.count("/")) for c in columns if names_ids(c.name)}
    nearest = max(depths.values(), default=0)
    return [c for c, depth in depths.items() if depth == nearest and is_the_id(_leaf(c.name))]


def _are_ids_of_another(ids: str, matrix: str, entries: Entries) -> bool:
    """True of `test_ids` beside the matrix `test`, unless that is the one being read."""
    if not names_ids(ids) or (words := subject(_leaf(ids))) <= subject(matrix):
        return False
    return any(
        subject(_leaf(other)) == words and not names_ids(other)
        for other, array in entries.items()
        if isinstance(array, Array) and matrix_layout(array.shape)
    )


def choose_matrix(entries: Entries, selection: Selection) -> str:
    matrices = [
        name
        for name, array in entries.items()
        if isinstance(array, str) or (matrix_layout(array.shape) and holds_numbers(array.dtype))
        if name != selection.id_column
    ]
    matrices = [name for name in matrices if not names_ids(name)] or [
        name for name in matrices if _holds_float_rows(entries[name])
    ]
    if selection.column is not None:
        if (name := find_name(selection.column.strip("/"), list(entries))) is None:
            raise ValueError(
                f"it has no array {selection.column!r}; its matrices are: {quoted(matrices)}"
            )
        return name
    # Pickled texts often lie beside the vectors, and are never the ones meant.
    matrices = [name for name in matrices if "pickled" not in str(entries[name])] or matrices
    if not matrices and {"data", "indices", "indptr"} <= set(map(_leaf, entries)):
        raise ValueError("it holds a sparse matrix; save its toarray() instead")
    if not matrices:
        raise ValueError("it has no two-dimensional array of numbers")
    # `train` may be a split's row numbers. Beside a matrix `test` it is vectors, even if misshapen.
    if name := find_name(selection.usual, list(entries) if "test" in matrices else matrices):
        return name
    matrices = [name for name in matrices if not _is_padded_row(entries[name])] or matrices
    if len(matrices) > 1:
        raise ValueError(
            f"it has several matrices, {quoted(matrices)}; choose one with {selection.flag}"
        )
    _refuse_rivals(entries, matrices[0], selection.flag)
    return matrices[0]


def _refuse_rivals(entries: Entries, name: str, flag: str) -> None:
    """Keep the rule of `layout`: what cannot be read could be the vectors all the same."""
    matrix = entries[name]
    if isinstance(matrix, str) or (layout := matrix_layout(matrix.shape)) is None:
        return
    axis, d = layout
    # A few whole numbers a row may be counters.
    is_long = d >= (2 if matrix.dtype.kind == "f" else LONG_RUN)
    shown = is_long + mentions_embedding(name)
    for other, entry in entries.items():
        if signs(Column(other, opaque=True)) > shown and _has_room(entry, matrix.shape[axis]):
            fault = entry if isinstance(entry, str) else "is no matrix of numbers; save it as one"
            raise ValueError(
                f"the vectors could be {quoted([name, other])}; choose with {flag}. "
                f"But {other!r} {fault}"
            )


def _has_room(entry: Array | str, count: int) -> bool:
    """Whether an entry could hold a vector for each row, as pickles, records or bytes."""
    if isinstance(entry, str):
        return True
    if entry.shape != (count,) or not count or holds_numbers(entry.dtype):
        return False
    return Column("", entry.read(0, np.arange(min(count, HEAD_ROWS))).tolist()).has_room


def _holds_float_rows(entry: Array | str) -> bool:
    """Whether it is vectors whatever its name, as in `emb_by_id`."""
    return isinstance(entry, Array) and entry.dtype.kind == "f" and entry.shape[-1] > 1


def _is_padded_row(entry: Array | str) -> bool:
    """Whether it is one vector with further axes, as a mean of shape (1, 1, d) is."""
    return isinstance(entry, Array) and len(entry.shape) > 2 and prod(entry.shape[:-1]) == 1


def by_ranges(
    shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[int, slice], NDArray[Any]]
) -> Array:
    """Make an Array of what reads ranges, which libraries do far faster than lists of rows."""

    def take(axis: int, rows: NDArray[np.int64]) -> NDArray[Any]:
        span = max(1, _RANGE_BYTES // max(1, prod(shape[axis + 1 :]) * dtype.itemsize))
        runs = np.split(rows, np.flatnonzero(np.diff(rows // span)) + 1)
        ranges = ((run, read(axis, slice(int(run[0]), int(run[-1]) + 1))) for run in runs)
        return np.concatenate([values.take(run - run[0], axis) for run, values in ranges], axis)

    return Array(shape, dtype, take)


def sliced(array: Any, axis: int, rows: slice) -> Any:
    return array[(slice(None),) * axis + (rows,)]


@contextmanager
def open_npz(path: Path, selection: Selection) -> Iterator[Stored]:
    try:
        with zipfile.ZipFile(path) as archive, ExitStack() as stack:
            entries = {
                member.filename.removesuffix(".npy"): _npz_array(archive, member, stack)
                for member in archive.infolist()
                if member.filename.endswith(".npy")
            }
            yield stored_entry(entries, choose_matrix(entries, selection), selection)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise ValueError(f"it is cut short, damaged or not from numpy.savez ({error})") from None


def _npz_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo, stack: ExitStack) -> Array | str:
    """numpy.load would hold the whole array in memory."""
    file = stack.enter_context(archive.open(member))
    try:
        shape, fortran, dtype = npy_header(file, member.file_size)
    except ValueError as error:
        return f"cannot be read: {error}"
    start = file.tell()

    def read_range(axis: int, rows: slice) -> NDArray[Any]:
        row_bytes = prod(shape[axis + 1 :]) * dtype.itemsize
        file.seek(start + rows.start * row_bytes)
        values = np.frombuffer(file.read((rows.stop - rows.start) * row_bytes), dtype)
        return values.reshape(*shape[:axis], -1, *shape[axis + 1 :])

    unpacked: list[Array] = []

    def read_unpacked(axis: int, rows: NDArray[np.int64]) -> NDArray[Any]:
        """In Fortran order a row is spread over the whole member, which cannot be sought in."""
        if not unpacked:
            copy = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(file, copy)
            copy.flush()
            unpacked.append(mapped(copy, shape, dtype, fortran=True))
        return unpacked[0].read(axis, rows)

    array = by_ranges(shape, dtype, read_range)
    return replace(array, read=read_unpacked) if fortran else array


_TENSOR_TYPES = {"BF16": "V2", "BOOL": "?", "F16": "f2", "F32": "f4", "F64": "f8"} | {
    f"{sign}{8 * size}": f"{sign.lower()}{size}" for sign in "IU" for size in (1, 2, 4, 8)
}


@contextmanager
def open_safetensors(path: Path, selection: Selection) -> Iterator[Stored]:
    purpose = "Reading a safetensors file"
    safetensors = import_extra("safetensors", "safetensors", purpose)

    def read_range(name: str, kind: str, axis: int, rows: slice) -> Any:
        if kind == "BF16":
            import_extra("ml_dtypes", "safetensors", "Reading bfloat16 from a safetensors file")
        # Closing the file each time unmaps the pages that were read.
        with safetensors.safe_open(path, "np") as file:
            return sliced(file.get_slice(name), axis, rows)

    try:
        entries: dict[str, Array | str] = {}
        with safetensors.safe_open(path, "np") as file:
            for name in file.keys():
                tensor = file.get_slice(name)
                kind, shape = tensor.get_dtype(), tuple(tensor.get_shape())
                if kind in _TENSOR_TYPES:
                    dtype = np.dtype(_TENSOR_TYPES[kind])
                    entries[name] = by_ranges(shape, dtype, partial(read_range, name, kind))
                else:
                    entries[name] = f"holds {kind}; save it as float32, float16 or bfloat16"
        yield stored_entry(entries, choose_matrix(entries, selection), selection)
    except safetensors.SafetensorError as error:
        raise ValueError(f"it is cut short, damaged or no safetensors file ({error})") from None
