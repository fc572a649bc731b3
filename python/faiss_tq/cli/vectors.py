"""Files of vectors, in any of the usual formats, as the float32 matrix that FAISS takes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faiss_tq.cli._formats import Stored, open_stored

__all__ = ["read_vectors"]

_BLOCK_VALUES = 1 << 22


def read_vectors(
    path: str | os.PathLike[str], limit: int | None = None, array: str | None = None
) -> NDArray[np.float32]:
    """Return the vectors of a file, or its first `limit`, as a C-ordered float32 matrix.

    The extension, in any letter case, gives the format: .npy, .hdf5, .h5, .fvecs, .bvecs, .fbin,
    .u8bin or .i8bin. Of an HDF5 file this reads `array`, else "train", else its only matrix.
    Rows past `limit` are not read.

    Raises:
        ValueError: The file cannot be read, or is not a matrix of finite numbers. The message
            names the file and the cause.
        ImportError: The file is HDF5 and h5py is not installed.
    """
    if limit is not None and limit < 1:
        raise ValueError(f"limit is {limit}; it must be at least 1")
    with _open_matrix(Path(path), array) as stored:
        total = stored.rows.shape[0]
        return _convert(stored.rows, np.arange(min(total, limit or total)))


def _sample_vectors(
    path: Path, size: int, array: str | None
) -> tuple[NDArray[np.float32], int, str | None]:
    """Return a seeded sample of at most `size` rows, the file's row count and its distance."""
    with _open_matrix(path, array) as stored:
        total = stored.rows.shape[0]
        chosen = np.sort(np.random.default_rng(0).choice(total, min(size, total), replace=False))
        return _convert(stored.rows, chosen), total, stored.distance


@contextmanager
def _open_matrix(path: Path, array: str | None) -> Iterator[Stored]:
    """Open a matrix of numbers. An error here or in the caller's block names the file."""
    try:
        with open_stored(path, array) as stored:
            shape, dtype = stored.rows.shape, stored.rows.dtype
            if dtype.kind not in "fiub":
                raise ValueError(f"it holds {dtype}, not real numbers")
            if len(shape) != 2:
                raise ValueError(f"its shape is {shape}; it must be (vectors, dimension)")
            if 0 in shape:
                raise ValueError(f"it holds no vectors: its shape is {shape}")
            yield stored
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"cannot read {path}: {cause}") from None


def _convert(rows: Any, chosen: NDArray[np.integer]) -> NDArray[np.float32]:
    """Copy the `chosen` rows a block at a time, so that only the result takes much memory."""
    vectors = np.empty((len(chosen), rows.shape[1]), np.float32)
    step = max(1, _BLOCK_VALUES // rows.shape[1])
    for start in range(0, len(chosen), step):
        source, block = rows[chosen[start : start + step]], vectors[start : start + step]
        with np.errstate(over="ignore", invalid="ignore"):
            block[:] = source
        finite = np.isfinite(block)
        if not finite.all():
            row, column = np.argwhere(~finite)[0]
            raise ValueError(
                f"row {chosen[start + row]:,}, column {column:,} holds {source[row, column]}, "
                "which is not a finite float32"
            )
    return vectors
