"""One opener for each file format of vectors. An opener checks the layout and reads no rows.

Its errors continue the sentence "cannot read FILE: ...".
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from faiss_tq.cli._extras import import_extra


@dataclass(frozen=True)
class Stored:
    """`rows` slices like an array. `distance` is the metric that the file names, if it does."""

    rows: Any
    distance: str | None = None


_NPY = b"\x93NUMPY"
_HDF5 = b"\x89HDF\r\n\x1a\n"

# What a file that fails to open may be instead, by its first bytes.
_SIGNATURES = {
    _NPY: "it is a NumPy file; rename it to end in .npy",
    _HDF5: "it is an HDF5 file; rename it to end in .hdf5",
    b"\x1f\x8b\x08": "it is compressed with gzip; unpack it first",
    b"PK\x03\x04": "it is a zip archive, such as .npz or .pt; save one array with numpy.save",
    b"PAR1": "it is a Parquet file; save its vectors with numpy.save",
    b"version https://git-lfs": "it is a Git LFS pointer; fetch the data with `git lfs pull`",
    b"<!DOCTYPE": "it is a web page, as a failed download leaves",
    b"<html": "it is a web page, as a failed download leaves",
}


def open_stored(path: Path, array: str | None) -> AbstractContextManager[Stored]:
    """Open `path` by its extension. `array` names one array of an HDF5 file."""
    head = _head(path, 32)
    if not head:
        raise ValueError("it is empty")
    opener = _OPENERS.get(path.suffix.lower())
    if opener is None:
        raise ValueError(_disguise(head) or f"its name ends in none of {', '.join(EXTENSIONS)}")
    if opener is _open_hdf5:
        return _open_hdf5(path, array)
    if array is not None:
        raise ValueError(f"only an HDF5 file has named arrays, such as {array!r}")
    return opener(path)


def _head(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def _disguise(head: bytes) -> str | None:
    return next((hint for magic, hint in _SIGNATURES.items() if head.startswith(magic)), None)


def _mismatch(path: Path, cause: str) -> ValueError:
    """The error for contents that do not fit the extension."""
    return ValueError(_disguise(_head(path, 32)) or cause)


@contextmanager
def _open_npy(path: Path) -> Iterator[Stored]:
    if _head(path, len(_NPY)) != _NPY:
        raise _mismatch(path, "it does not start as a file from numpy.save does")
    try:
        rows = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError, OverflowError) as error:
        if "Python objects" in str(error):
            raise ValueError(
                "it holds pickled Python objects, not numbers; save numpy.stack(vectors) instead"
            ) from None
        raise ValueError(f"it is cut short or damaged ({error})") from None
    # numpy.save can append arrays to an open file, and numpy.load returns only the first.
    extra = path.stat().st_size - rows.offset - rows.nbytes
    if extra > 0:
        raise ValueError(f"it has {extra:,} bytes after its first array; save one array a file")
    yield Stored(rows)


@contextmanager
def _open_vecs(path: Path, element: str) -> Iterator[Stored]:
    """Each row is an int32 dimension and then its elements."""
    size, head = path.stat().st_size, _head(path, 4)
    itemsize = np.dtype(element).itemsize
    causes = []
    # The smaller reading of the dimension is the likelier byte order, so its error is reported.
    readings = {"<": int.from_bytes(head, "little"), ">": int.from_bytes(head, "big")}
    for order, d in sorted(readings.items(), key=lambda reading: reading[1]):
        row_bytes = 4 + d * itemsize
        if d == 0 or row_bytes > size:
            causes.append(f"it starts with the dimension {d:,}, which {size:,} bytes cannot hold")
        elif size % row_bytes:
            causes.append(
                f"its {size:,} bytes are not whole rows of dimension {d:,} ({row_bytes:,} bytes "
                "each): it is cut short, or its rows differ in length or in type"
            )
        else:
            table = np.memmap(path, np.uint8, "r", shape=(size // row_bytes, row_bytes))
            yield Stored(_PrefixedRows(table, order, element))
            return
    raise _mismatch(path, causes[0])


class _PrefixedRows:
    """The rows of a .fvecs or .bvecs file. Each one's dimension is checked as it is read."""

    def __init__(self, table: Any, order: str, element: str) -> None:
        self._dimensions = table[:, :4].view(order + "i4")[:, 0]
        self._values = table[:, 4:].view(order + element)
        self.shape, self.dtype = self._values.shape, self._values.dtype

    def __getitem__(self, rows: Any) -> Any:
        wrong = np.flatnonzero(self._dimensions[rows] != self.shape[1])
        if wrong.size:
            row = rows[wrong[0]]
            raise ValueError(
                f"row {row:,} has dimension {self._dimensions[row]:,}, "
                f"and row 0 has {self.shape[1]:,}"
            )
        return self._values[rows]


@contextmanager
def _open_bin(path: Path, element: str) -> Iterator[Stored]:
    """A uint32 count and a uint32 dimension, and then the rows."""
    size, head = path.stat().st_size, _head(path, 8)
    if size < 8:
        raise ValueError(f"it has {size} bytes, and the header alone takes 8")
    itemsize = np.dtype(element).itemsize
    shapes = {order: np.frombuffer(head, order + "u4").tolist() for order in "<>"}
    for order, (n, d) in shapes.items():
        if size == 8 + n * d * itemsize:
            yield Stored(np.memmap(path, np.uint8, "r")[8:].view(order + element).reshape(n, d))
            return
    n, d = min(shapes.values(), key=lambda shape: shape[0] * shape[1])
    raise _mismatch(
        path,
        f"its header promises {n:,} {np.dtype(element).name} vectors of dimension {d:,}, "
        f"{8 + n * d * itemsize:,} bytes in all, and it has {size:,}",
    )


@contextmanager
def _open_hdf5(path: Path, array: str | None = None) -> Iterator[Stored]:
    h5py = import_extra("h5py", "hdf5", "Reading an HDF5 file")
    if not h5py.is_hdf5(path):
        raise _mismatch(path, "it is not an HDF5 file")
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit(names.append)
        matrices = [name for name in names if getattr(file[name], "ndim", 0) == 2]
        choices = ", ".join(map(repr, matrices)) or "none"
        if array is not None:
            if not isinstance(file.get(array), h5py.Dataset):
                raise ValueError(f"it has no array {array!r}; its matrices are: {choices}")
        elif "train" in matrices:
            array = "train"
        elif len(matrices) == 1:
            array = matrices[0]
        elif matrices:
            raise ValueError(f"it has several matrices, {choices}; choose one with --array")
        else:
            raise ValueError("it has no two-dimensional array")
        distance = file.attrs.get("distance")
        if isinstance(distance, bytes):
            distance = distance.decode(errors="replace")
        yield Stored(_Hdf5Rows(file[array]), distance if isinstance(distance, str) else None)


class _Hdf5Rows:
    """An HDF5 array read by ranges, which h5py does far faster than lists of rows."""

    _RANGE_BYTES = 1 << 26

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self.shape: tuple[int, ...] = dataset.shape or ()
        self.dtype = dataset.dtype

    def __getitem__(self, rows: Any) -> Any:
        span = max(1, self._RANGE_BYTES // (self.shape[1] * self.dtype.itemsize))
        runs = np.split(rows, np.flatnonzero(np.diff(rows // span)) + 1)
        return np.concatenate([self._dataset[run[0] : run[-1] + 1][run - run[0]] for run in runs])


_OPENERS: dict[str, Callable[[Path], AbstractContextManager[Stored]]] = {
    ".npy": _open_npy,
    ".hdf5": _open_hdf5,
    ".h5": _open_hdf5,
    ".fvecs": partial(_open_vecs, element="f4"),
    ".bvecs": partial(_open_vecs, element="u1"),
    ".fbin": partial(_open_bin, element="f4"),
    ".u8bin": partial(_open_bin, element="u1"),
    ".i8bin": partial(_open_bin, element="i1"),
}
EXTENSIONS = tuple(_OPENERS)
