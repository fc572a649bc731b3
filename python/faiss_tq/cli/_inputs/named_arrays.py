"""Files that hold several arrays by name: HDF5, .npz and safetensors."""

import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faiss_tq.cli._extras import import_extra
from faiss_tq.cli._inputs.columns import Column, choose_ids, find_name, names_ids, quoted
from faiss_tq.cli._inputs.matrices import mapped, npy_header
from faiss_tq.cli._inputs.stored import (
    HEAD_ROWS,
    MAX_NESTING,
    Array,
    Origin,
    Selection,
    Stored,
    holds_numbers,
    matrix_layout,
    stored_array,
)

# An entry that cannot be read is the reason why. It stays a candidate, as it may be the one meant.
_Entries = Mapping[str, Array | str]

_RANGE_BYTES = 1 << 24


def _choose(entries: _Entries, selection: Selection, distance: str | None = None) -> Stored:
    name = _choose_matrix(entries, selection)
    matrix = entries[name]
    if isinstance(matrix, str):
        raise ValueError(f"{name!r} {matrix}")
    count = stored_array(matrix).count or 0
    beside = {
        other: array
        for other, array in entries.items()
        if isinstance(array, Array) and count in array.shape and prod(array.shape) == count
        if other != name and count and selection.with_ids
        if names_ids(other) or selection.id_column
    }
    rows = np.arange(min(count, HEAD_ROWS))
    columns = [
        Column(other, head=array.read(array.shape.index(count), rows).ravel().tolist())
        for other, array in beside.items()
    ]
    ids, why_no_ids = choose_ids(columns, selection)
    if selection.with_ids and not beside:
        for other in filter(names_ids, entries):
            array = entries[other]
            fault = array if isinstance(array, str) else f"has the shape {array.shape}"
            why_no_ids = f"there are {count:,} vectors, and {other!r} {fault}"
    origin = Origin(name, ids.name if ids else None, why_no_ids, distance)
    return stored_array(matrix, origin, beside[ids.name] if ids else None)


def _choose_matrix(entries: _Entries, selection: Selection) -> str:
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
    return matrices[0]


def _holds_float_rows(entry: Array | str) -> bool:
    """Whether it is vectors whatever its name, as in `emb_by_id`."""
    return isinstance(entry, Array) and entry.dtype.kind == "f" and entry.shape[-1] > 1


def _is_padded_row(entry: Array | str) -> bool:
    """Whether it is one vector with further axes, as a mean of shape (1, 1, d) is."""
    return isinstance(entry, Array) and len(entry.shape) > 2 and prod(entry.shape[:-1]) == 1


def _by_ranges(
    shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[int, slice], NDArray[Any]]
) -> Array:
    """Make an Array of what reads ranges, which libraries do far faster than lists of rows."""

    def take(axis: int, rows: NDArray[np.int64]) -> NDArray[Any]:
        span = max(1, _RANGE_BYTES // max(1, prod(shape[axis + 1 :]) * dtype.itemsize))
        runs = np.split(rows, np.flatnonzero(np.diff(rows // span)) + 1)
        ranges = ((run, read(axis, slice(int(run[0]), int(run[-1]) + 1))) for run in runs)
        return np.concatenate([values.take(run - run[0], axis) for run, values in ranges], axis)

    return Array(shape, dtype, take)


def _slice(array: Any, axis: int, rows: slice) -> Any:
    return array[(slice(None),) * axis + (rows,)]


@contextmanager
def open_hdf5(path: Path, selection: Selection) -> Iterator[Stored]:
    h5py = import_extra("h5py", "hdf5", "Reading an HDF5 file")
    if not h5py.is_hdf5(path):
        raise ValueError("it is not an HDF5 file")
    with h5py.File(path, "r") as file:
        entries: dict[str, Array | str] = {}
        wanted = [(selection.column or selection.usual).strip("/"), selection.id_column]
        seen = set()
        # An array with several names is one candidate, under the name that was asked for.
        found = dict(_hdf5_arrays(h5py, file, "", {file}))
        found |= {name: file[name] for name in wanted if name and _is_dataset(h5py, file, name)}
        for name in sorted(found, key=lambda name: (name not in wanted, not names_ids(name))):
            if (dataset := found[name]) is None:
                entries[name] = "is a link that leads nowhere; is a file missing beside it?"
            elif dataset not in seen:
                seen.add(dataset)
                entries[name] = _missing_source(dataset) or _by_ranges(
                    dataset.shape or (), dataset.dtype, partial(_slice, dataset)
                )
        distance = file.attrs.get("distance")
        if isinstance(distance, bytes):
            distance = distance.decode(errors="replace")
        yield _choose(entries, selection, distance if isinstance(distance, str) else None)


def _hdf5_arrays(h5py: Any, group: Any, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Yield each dataset by name, and None for a broken link. h5py's own walk skips links."""
    if prefix.count("/") > MAX_NESTING:
        raise ValueError(f"its groups are nested more than {MAX_NESTING} deep")
    for name in group:
        member = _follow(group, name)
        # h5py gives a name that is not UTF-8 as bytes.
        path = prefix + (name.decode(errors="replace") if isinstance(name, bytes) else name)
        if member is None or isinstance(member, h5py.Dataset):
            yield path, member
        elif isinstance(member, h5py.Group) and member not in seen:
            seen.add(member)
            yield from _hdf5_arrays(h5py, member, f"{path}/", seen)


def _is_dataset(h5py: Any, file: Any, name: str) -> bool:
    return isinstance(_follow(file, name), h5py.Dataset)


def _follow(group: Any, name: str) -> Any:
    try:
        return group[name]
    except (KeyError, RuntimeError, OSError):
        return None


def _missing_source(dataset: Any) -> str | None:
    """HDF5 reads the missing part of a virtual dataset as zeros, with no error."""
    folder = Path(dataset.file.filename).parent
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        name = Path(source.file_name)
        places = name, folder / name, folder / name.name
        if "%" not in source.file_name and not any(place.exists() for place in places):
            return f"takes rows from {name}, which is missing"
    return None


@contextmanager
def open_npz(path: Path, selection: Selection) -> Iterator[Stored]:
    try:
        with zipfile.ZipFile(path) as archive, ExitStack() as stack:
            entries = {
                member.filename.removesuffix(".npy"): _npz_array(archive, member, stack)
                for member in archive.infolist()
                if member.filename.endswith(".npy")
            }
            yield _choose(entries, selection)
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

    array = _by_ranges(shape, dtype, read_range)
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
            return _slice(file.get_slice(name), axis, rows)

    try:
        entries: dict[str, Array | str] = {}
        with safetensors.safe_open(path, "np") as file:
            for name in file.keys():
                tensor = file.get_slice(name)
                kind, shape = tensor.get_dtype(), tuple(tensor.get_shape())
                if kind in _TENSOR_TYPES:
                    dtype = np.dtype(_TENSOR_TYPES[kind])
                    entries[name] = _by_ranges(shape, dtype, partial(read_range, name, kind))
                else:
                    entries[name] = f"holds {kind}; save it as float32, float16 or bfloat16"
        yield _choose(entries, selection)
    except safetensors.SafetensorError as error:
        raise ValueError(f"it is cut short, damaged or no safetensors file ({error})") from None
