"""Files that are one matrix behind a short header. They are mapped, and read by row."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from faiss_tq.cli._inputs.stored import Array, Selection, Stored, stored_array


@contextmanager
def open_npy(path: Path, selection: Selection) -> Iterator[Stored]:
    refuse_names(selection)
    with path.open("rb") as file:
        shape, fortran, dtype = npy_header(file, path.stat().st_size)
        yield stored_array(mapped(file, shape, dtype, file.tell(), fortran))


def npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read up to the data of a .npy file of `size` bytes: its shape, order and type."""
    npy: Any = np.lib.format
    try:
        major, _ = npy.read_magic(file)
    except ValueError:
        raise ValueError("it does not start as a file from numpy.save does") from None
    try:
        read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, fortran, dtype = read(file)
    except (ValueError, EOFError, SyntaxError, TokenError, OverflowError, TypeError) as error:
        raise ValueError(f"it is cut short or damaged ({error})") from None
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, not numbers; save numpy.stack(vectors) instead"
        )
    extra = size - file.tell() - np.prod(shape, dtype=object) * dtype.itemsize
    if extra < 0 or min(shape, default=0) < 0:
        raise ValueError(f"it is cut short or damaged: {size:,} bytes cannot hold {shape}")
    # numpy.save can append arrays to an open file, and numpy.load returns only the first.
    if extra > 0:
        raise ValueError(f"it has {extra:,} bytes after its first array; save one array a file")
    return shape, fortran, dtype


@contextmanager
def open_vecs(path: Path, selection: Selection, element: str) -> Iterator[Stored]:
    """Each row is an int32 dimension and then its elements."""
    refuse_names(selection)
    size, itemsize = path.stat().st_size, np.dtype(element).itemsize
    causes = []
    with path.open("rb") as file:
        head = file.read(4)
        # The smaller reading of the dimension is the likelier byte order, so its error is reported.
        readings = {"<": int.from_bytes(head, "little"), ">": int.from_bytes(head, "big")}
        for order, d in sorted(readings.items(), key=lambda reading: reading[1]):
            row_bytes = 4 + d * itemsize
            if d == 0 or row_bytes > size:
                causes.append(
                    f"it starts with the dimension {d:,}, which {size:,} bytes cannot hold"
                )
            elif size % row_bytes:
                causes.append(
                    f"its {size:,} bytes are not whole rows of dimension {d:,} ({row_bytes:,} "
                    "bytes each): it is cut short, or its rows differ in length or in type"
                )
            else:
                table = mapped(file, (size // row_bytes, row_bytes), np.dtype(np.uint8))
                yield stored_array(_without_prefixes(table, d, order, element))
                return
    raise ValueError(causes[0])


def _without_prefixes(table: Array, d: int, order: str, element: str) -> Array:
    def read(axis: int, rows: NDArray[np.int64]) -> NDArray[Any]:
        raw = table.read(axis, rows)
        dimensions = raw[:, :4].view(order + "i4")[:, 0]
        for i in np.flatnonzero(dimensions != d)[:1]:
            raise ValueError(
                f"row {rows[i]:,} has dimension {dimensions[i]:,}, and row 0 has {d:,}"
            )
        return raw[:, 4:].view(order + element)

    return Array((table.shape[0], d), np.dtype(element), read)


@contextmanager
def open_bin(path: Path, selection: Selection, element: str) -> Iterator[Stored]:
    """A uint32 count and a uint32 dimension, and then the rows."""
    refuse_names(selection)
    size, itemsize = path.stat().st_size, np.dtype(element).itemsize
    if size < 8:
        raise ValueError(f"it has {size} bytes, and the header alone takes 8")
    with path.open("rb") as file:
        head = file.read(8)
        shapes = {order: np.frombuffer(head, order + "u4").tolist() for order in "<>"}
        for order, (n, d) in shapes.items():
            # A cropped file may still have the header of the whole set.
            rows = (size - 8) // max(1, d * itemsize)
            count = rows if rows < n and path.name.lower().endswith(f".crop_nb_{rows}") else n
            if size == 8 + count * d * itemsize:
                yield stored_array(mapped(file, (count, d), np.dtype(order + element), 8))
                return
    n, d = min(shapes.values(), key=lambda shape: shape[0] * shape[1])
    raise ValueError(
        f"its header promises {n:,} {np.dtype(element).name} vectors of dimension {d:,}, "
        f"{8 + n * d * itemsize:,} bytes in all, and it has {size:,}"
    )


def mapped(
    file: IO[bytes],
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    offset: int = 0,
    fortran: bool = False,
) -> Array:
    mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    values: Any = np.ndarray(shape, dtype, mapping, offset, order="F" if fortran else "C")

    def read(axis: int, rows: NDArray[np.int64]) -> NDArray[Any]:
        copy: NDArray[Any] = values[(slice(None),) * axis + (rows,)]
        # Pages that stayed mapped would count as this process's memory, up to the whole file.
        mapping.madvise(mmap.MADV_DONTNEED)
        return copy

    return Array(shape, dtype, read)


def refuse_names(selection: Selection) -> None:
    for name in selection.column, selection.id_column:
        if name is not None:
            raise ValueError(
                f"it holds one matrix, and no named arrays or columns such as {name!r}"
            )
