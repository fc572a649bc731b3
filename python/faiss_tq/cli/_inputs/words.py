"""Word vectors, as word2vec, fastText, GloVe and gensim write them.

A row is a word and its values, with a space between. Nothing is quoted, and a word may be any
text, such as a lone quote or a no-break space. All but GloVe begin with the count and dimension.
"""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from statistics import median_low
from typing import Any, TypeVar

from faiss_tq.cli._inputs import packed, rows, text
from faiss_tq.cli._inputs.cells import as_id, as_number
from faiss_tq.cli._inputs.columns import Column
from faiss_tq.cli._inputs.compression import open_bytes
from faiss_tq.cli._inputs.layout import choose
from faiss_tq.cli._inputs.stored import HEAD_ROWS, Selection, Stored, check_dimension

_Record = TypeVar("_Record")

_HEADER = re.compile(r"(\d{1,12})[ \t]+(\d{1,7})\s*", re.ASCII)
_LONGEST_WORD = 1 << 16
_NOT_TEXT = re.compile(rb"[\x00-\x08\x0e-\x19]")


@dataclass(frozen=True)
class Shape:
    """`count` is None where there is no header."""

    count: int | None
    d: int


def header(line: str) -> Shape | None:
    match = _HEADER.fullmatch(line)
    return Shape(int(match[1]), int(match[2])) if match else None


def shape(lines: Sequence[str]) -> Shape | None:
    """Return the shape of a file that begins with these lines, if they are word vectors."""
    table = [line.rstrip(" \n").split(" ") for line in lines[: HEAD_ROWS + 1]]
    if lines and (stated := header(lines[0])) and stated.d > 1 and len(table) > 1:
        word, *values = _with_one_word(table[1], stated.d)
        is_row = word and len(values) == stated.d and _are_values(values)
        return stated if is_row else None
    # A few words may have spaces in them.
    d = median_low(map(len, table)) - 1 if table else 0
    table = [_with_one_word(cells, d) for cells in table]
    if d < 2 or any(len(cells) != d + 1 for cells in table):
        return None
    # Any other table with a name in front may have quotes, a header or a column of ids.
    words = [cells[0] for cells in table]
    plain = sum(as_number(word) is None and not re.search(r'[\t,;|"]', word) for word in words)
    fractions = all(any(as_id(cells[i]) is None for cells in table) for i in (1, -1))
    numbered = all(cell.isdecimal() for cell in table[0][1:])
    if 2 * plain > len(words) and fractions and not numbered:
        return Shape(None, d) if all(_are_values(c[1:]) for c in table) else None
    return None


def at_least(count: int, records: Iterable[_Record]) -> Iterator[_Record]:
    seen = 0
    for record in records:
        seen += 1
        yield record
    if seen < count:
        raise ValueError(
            f"it is cut short: its first line promises {count:,} vectors, and it has {seen:,}"
        )


@contextmanager
def open_text(path: Path, selection: Selection, stated: Shape) -> Iterator[Stored]:
    check_dimension(stated.d)
    with text.open_lines(path) as lines:
        body = islice(enumerate(lines, 1), stated.count is not None, None)
        records = ((n, _cells(line, stated.d)) for n, line in body if line.strip(" \t\n"))
        kept = ((n, cells) for n, cells in records if not _is_comment(cells, stated.d))
        yield _stored(at_least(stated.count or 0, kept), stated.d, selection)


def is_binary(path: Path) -> bool:
    with open_bytes(path) as file:
        stated = header(file.readline(32).decode("latin-1"))
        start = file.read(_LONGEST_WORD) if stated else b""
    # A word may have any bytes in it, but then the text of numbers follows.
    values = start.partition(b"\n")[0].decode("latin-1").split()[1:]
    return _NOT_TEXT.search(start) is not None and not (
        len(values) > 1 and _are_values(values[-3:-1])
    )


@contextmanager
def open_binary(path: Path, selection: Selection) -> Iterator[Stored]:
    """In word2vec's binary format, a word and a space are followed by the values as float32."""
    with open_bytes(path) as file:
        stated = header(file.readline(32).decode("latin-1"))
        assert stated is not None and stated.count is not None
        check_dimension(stated.d)
        records = at_least(stated.count, _binary_records(file, stated.d))
        yield _stored(records, stated.d, selection)


def _binary_records(file: io.BufferedReader, d: int) -> Iterator[tuple[None, list[Any]]]:
    while True:
        word = b""
        while not word.endswith(b" ") and len(word) < _LONGEST_WORD and (ahead := file.peek(1)):
            word += file.read(ahead.find(b" ") + 1 or len(ahead))
        raw = file.read(4 * d)
        if not word.strip() and not raw:
            return
        if not word.endswith(b" ") or len(raw) < 4 * d:
            raise ValueError("it is cut short or damaged: a word is not followed by a whole vector")
        yield (
            None,
            [word[:-1].lstrip(b"\n").decode(errors="replace"), *packed.unpacked(raw).tolist()],
        )


def _stored(
    records: Iterator[tuple[int | None, list[Any]]], d: int, selection: Selection
) -> Stored:
    head = list(islice(records, HEAD_ROWS))
    whole = [cells for _, cells in head if len(cells) == d + 1]
    columns = [Column(str(i), [cells[i] for cells in whole], is_key=i == 0) for i in range(d + 1)]
    layout = choose(columns, replace(selection, column=selection.column or f"1..{d}"))
    places = [int(name) for name in layout.names]

    def read(cells: list[Any]) -> rows.Row:
        if len(cells) != d + 1:
            raise ValueError(f"has {len(cells) - 1:,} values, and the other words have {d:,}")
        return rows.Row(
            layout.vector([cells[i] for i in places]),
            layout.ids and cells[int(layout.ids.name)],
            {column.name: cells[int(column.name)] for column in layout.others},
        )

    return Stored(rows.blocks(chain(head, records), read), layout.origin)


def _cells(line: str, d: int) -> list[str]:
    cells = line.rstrip(" \n").split(" ")
    if len(cells) != d + 1:
        cells = re.split(r"[ \t]+", line.strip(" \t\n"))
    return _with_one_word(cells, d)


def _with_one_word(cells: list[str], d: int) -> list[str]:
    """A word may have spaces in it, but a number at its end may be one value too many."""
    if len(cells) > d + 1 and as_number(cells[-d - 1]) is None:
        return [" ".join(cells[:-d]), *cells[-d:]]
    return cells


def _is_comment(cells: Sequence[str], d: int) -> bool:
    return cells[0].startswith("#") and 2 * sum(as_number(c) is not None for c in cells) <= d


def _are_values(cells: Sequence[str]) -> bool:
    return all("," not in cell and as_number(cell) is not None for cell in cells)
