"""What an opener is asked for, what it gives, and the limits that all of them keep."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faiss_tq._convert import batch_rows

MAX_DIMENSION = 1 << 20
MAX_ROW_CHARACTERS = 1 << 24
MAX_NESTING = 32
# The rows of a table from which its columns are told apart.
HEAD_ROWS = 64


class NoVectorsError(ValueError):
    """A file is whole but has no rows, which is no fault in one part of several."""


@dataclass(frozen=True)
class Selection:
    """The user's names for the vectors and the ids.

    Attributes
    ----------
    with_ids : without it, ids are only kept out of the vectors
    usual, usual_ids : the array to take among several, and the column of ids likewise
    guess_ids : without it, only a column that is named `id` may be the ids
    flag : the option that an error tells the user to give
    keyed : the ids are a collection's keys, and so may be text
    with_metadata : blocks bring the other columns too
    beside : the folder's files of another format, which may be the vectors
    partitions : the fields that the names of the file's folders give
    """

    column: str | None = None
    id_column: str | None = None
    with_ids: bool = False
    usual: str = "train"
    flag: str = "--column"
    usual_ids: str | None = None
    guess_ids: bool = True
    keyed: bool = False
    with_metadata: bool = False
    beside: Sequence[str] = ()
    partitions: Sequence[str] = ()


@dataclass(frozen=True)
class Block:
    """Consecutive rows, in the file's own types and not yet checked."""

    vectors: NDArray[Any]
    ids: Sequence[Any] | NDArray[Any] | None = None
    lines: Sequence[int] | None = None
    metadata: Sequence[dict[str, Any]] | None = None

    def place(self, i: int, row: int) -> str:
        """Name the block's row `i`, which is `row` of its file."""
        return place(row, self.lines[i] if self.lines else None)


@dataclass(frozen=True)
class Origin:
    """Where in a file the vectors and the ids are, and what else it says of them.

    Attributes
    ----------
    distance : the metric that the file names
    transforms, lossy_codes : as in `Contents`
    text_ids : a column of ids that only a collection can keep
    unsure_ids : the first rows alone speak for `ids`, so a later fault means that they are none
    unsure_ends : coordinates that are one whole number in the first rows, each with the error to
        give if all rows prove to hold several whole numbers there, as labels do
    doubt : why a column that was taken for a coordinate may be none
    """

    vectors: str | None = None
    ids: str | None = None
    why_no_ids: str = "the input has no id column"
    distance: str | None = None
    transforms: Sequence[Any] = ()
    lossy_codes: str | None = None
    text_ids: str | None = None
    unsure_ids: bool = False
    unsure_ends: Sequence[tuple[int, str]] = ()
    doubt: str | None = None


@dataclass(frozen=True)
class Stored:
    """An open file. Read either `blocks`, or rows of ascending numbers through `take`."""

    blocks: Iterable[Block]
    origin: Origin = Origin()
    count: int | None = None
    take: Callable[[NDArray[np.int64]], NDArray[Any]] | None = None


@dataclass(frozen=True)
class Array:
    """An array in a file. `read(axis, rows)` returns the given ascending places on one axis."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[int, NDArray[np.int64]], NDArray[Any]]


def matrix_layout(shape: Sequence[int]) -> tuple[int, int] | None:
    """Return the axis of the rows and the dimension, or None if no matrix has this shape."""
    if len(shape) == 2:
        return 0, shape[1]
    long = [axis for axis, length in enumerate(shape) if length != 1]
    if len(shape) < 2 or len(long) > 2:
        return None
    if len(long) == 2:
        return long[0], shape[long[1]]
    return 0, int(np.prod(shape[1:]))


def holds_numbers(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "fiub" or _is_bfloat16(dtype)


def check_dimension(d: int) -> None:
    if d > MAX_DIMENSION:
        raise ValueError(f"a vector has {d:,} values; the most is {MAX_DIMENSION:,}")


def stored_array(
    array: Array,
    origin: Origin | None = None,
    ids: Array | None = None,
    others: Mapping[str, Array] | None = None,
) -> Stored:
    """Check that `array` is a matrix of numbers, less any axes of length 1, and read it as one.

    `ids` and each of `others`, which become the metadata, have one value for each of its rows.
    """
    if array.shape == (0,):
        raise NoVectorsError("it holds no vectors")
    if not holds_numbers(array.dtype):
        raise ValueError(f"it holds {array.dtype}, not real numbers")
    if (layout := matrix_layout(array.shape)) is None:
        raise ValueError(f"its shape is {array.shape}; it must be (vectors, dimension)")
    axis, d = layout
    if d == 0:
        fault = ValueError if array.shape[axis] else NoVectorsError
        raise fault(f"it holds no vectors: its shape is {array.shape}")
    check_dimension(d)
    count = array.shape[axis]

    def take(rows: NDArray[np.int64]) -> NDArray[Any]:
        values = array.read(axis, rows).reshape(len(rows), d)
        if _is_bfloat16(values.dtype):
            return (values.view("<u2").astype(np.uint32) << 16).view(np.float32)
        return values

    def blocks() -> Iterator[Block]:
        for start in range(0, count, batch_rows(d)):
            rows = np.arange(start, min(start + batch_rows(d), count))
            its_ids = ids.read(ids.shape.index(count), rows).ravel() if ids else None
            columns = {
                name: list(other.read(other.shape.index(count), rows).ravel())
                for name, other in (others or {}).items()
            }
            yield Block(take(rows), its_ids, metadata=by_rows(columns))

    return Stored(blocks(), origin or Origin(), count, take)


def place(row: int, line: int | None = None) -> str:
    """Rows count from 0, as ids do, and lines from 1, as editors do."""
    return f"row {row:,}" + (f" (line {line:,})" if line else "")


def by_rows(columns: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]] | None:
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows] or None


def _is_bfloat16(dtype: np.dtype[Any]) -> bool:
    """NumPy has no such type, and saves that of ml_dtypes as two bytes with no meaning."""
    return dtype.kind == "V" and dtype.itemsize == 2 and dtype.names is None
