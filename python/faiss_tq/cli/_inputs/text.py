"""What the text formats share: their lines, in any usual encoding, and their rows as blocks."""

import codecs
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO, TypeVar

import numpy as np
from numpy.typing import NDArray

from faiss_tq._convert import batch_rows
from faiss_tq.cli._inputs.stored import MAX_ROW_CHARACTERS, Block, check_dimension

_Record = TypeVar("_Record")

_SNIFFED_BYTES = 1 << 16


@contextmanager
def open_lines(path: Path) -> Iterator[Iterator[str]]:
    """Give the lines of a file, with any line ending turned into a line feed."""
    with path.open("rb") as raw:
        encoding = _encoding(raw.read(_SNIFFED_BYTES))
    # A wrong byte in a column of text does no harm, and one in a number is refused there.
    with path.open(encoding=encoding, errors="replace") as file:
        yield _lines(file)


def blocks(
    records: Iterable[tuple[int | None, _Record]],
    read: Callable[[_Record], tuple[NDArray[np.float64], Any]],
    with_ids: bool,
    start: int = 0,
) -> Iterator[Block]:
    """Gather what `read` makes of each record, a vector and an id, from row `start` on."""
    vectors: list[NDArray[np.float64]] = []
    ids: list[Any] = []
    lines: list[int] = []
    d = None
    for row, (line, record) in enumerate(records, start):
        try:
            vector, its_id = read(record)
            d = d or len(vector)
            if len(vector) != d:
                raise ValueError(f"has {len(vector):,} values, and row {start:,} has {d:,}")
        except ValueError as error:
            raise ValueError(f"{place(row, line)} {error}") from None
        check_dimension(d)
        vectors.append(vector)
        ids.append(its_id)
        lines += [line] if line else []
        if len(vectors) == batch_rows(4 * d):
            yield Block(np.stack(vectors), ids if with_ids else None, lines)
            vectors, ids, lines = [], [], []
    if vectors:
        yield Block(np.stack(vectors), ids if with_ids else None, lines)


def place(row: int, line: int | None = None) -> str:
    """Rows count from 0, as ids do, and lines from 1, as editors do."""
    return f"row {row:,}" + (f" (line {line:,})" if line else "")


def too_long(line: int) -> ValueError:
    return ValueError(f"the row at line {line:,} has over {MAX_ROW_CHARACTERS:,} characters")


def _lines(file: TextIO) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: file.readline(MAX_ROW_CHARACTERS + 1), ""), 1):
        if len(line) > MAX_ROW_CHARACTERS:
            raise too_long(number)
        # Files that were joined keep their byte-order marks, and DOS ends a file with Ctrl-Z.
        yield line.lstrip("\ufeff\x1a")


def _encoding(head: bytes) -> str:
    for encoding in "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be":
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    # With no mark, UTF-16 shows in the zero bytes of its digits.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    if even + odd > len(head) // 100:
        raise ValueError("it is not text")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "utf-8" if head.startswith(codecs.BOM_UTF8) else "cp1252"
    return "utf-8"
