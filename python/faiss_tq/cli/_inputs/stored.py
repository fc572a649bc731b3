"""What an opener is asked for, what it gives, and the limits that all of them keep."""

from collections.abc import Callable, Iterable, Iterator, Sequence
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


@dataclass(frozen=True)
class Selection:
    """The user's names for the vectors and the ids.

    Without `with_ids`, ids are only kept out of the vectors. `usual` is the array to take among
    several, `usual_ids` the column of ids likewise, and `flag` the option that an error tells the
    user to give.
    """

    column: str | None = None
    id_column: str | None = None
    with_ids: bool = False
    usual: str = "train"
    flag: str = "--column"
    usual_ids: str | None = None


@dataclass(frozen=True)
class Block:
    """Consecutive rows, in the file's own types and not yet checked."""

    vectors: NDArray[Any]
    ids: Sequence[Any] | NDArray[Any] | None = None
    lines: Sequence[int] | None = None


@dataclass(frozen=True)
class Origin:
    """Where in a file the vectors and the ids are, and what else it says of them.

    `distance` is the metric that it names. The last two are as in `Contents`.
    """

    vectors: str | None = None
    ids: str | None = None
    why_no_ids: str = "the input has no id column"
    distance: str | None = None
    transforms: Sequence[Any] = ()
    lossy_codes: str | None = None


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


def stored_array(array: Array, origin: Origin | None = None, ids: Array | None = None) -> Stored:
    """Check that `array` is a matrix of numbers, less any axes of length 1, and read it as one."""
    if not holds_numbers(array.dtype):
        raise ValueError(f"it holds {array.dtype}, not real numbers")
    if (layout := matrix_layout(array.shape)) is None:
        raise ValueError(f"its shape is {array.shape}; it must be (vectors, dimension)")
    axis, d = layout
    if d == 0:
        raise ValueError(f"it holds no vectors: its shape is {array.shape}")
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
            yield Block(take(rows), its_ids)

    return Stored(blocks(), origin or Origin(), count, take)


def _is_bfloat16(dtype: np.dtype[Any]) -> bool:
    """NumPy has no such type, and saves that of ml_dtypes as two bytes with no meaning."""
    return dtype.kind == "V" and dtype.itemsize == 2 and dtype.names is None
