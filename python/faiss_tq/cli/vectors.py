"""Files of vectors, in any of the usual formats, as the float32 matrix that FAISS takes."""

import os
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from faiss_tq.cli._inputs import Selection, Source

__all__ = ["read_vectors"]


def read_vectors(
    path: str | os.PathLike[str], limit: int | None = None, array: str | None = None
) -> NDArray[np.float32]:
    """Return the vectors of a file, or its first `limit`, as a C-ordered float32 matrix.

    It reads all that `faiss-tq build` does. `array` names the array or the columns, as --column
    does. Rows past `limit` are not read, but for the rest of one batch of a table.

    Raises:
        ValueError: The file cannot be read, or is not a matrix of finite numbers. The message
            names the file and the cause.
        ImportError: The format needs a package that is not installed.
    """
    if limit is not None and limit < 1:
        raise ValueError(f"limit is {limit}; it must be at least 1")
    source = Source([Path(path)], Selection(array))
    if source.doubt:
        warnings.warn(source.doubt, stacklevel=2)
    return source.read(limit)
