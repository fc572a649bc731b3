"""CSV and TSV, as `dialects` splits them and `headers` names their columns."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from faiss_tq.cli._inputs import metadata, text, words
from faiss_tq.cli._inputs.cells import shortened
from faiss_tq.cli._inputs.columns import Column
from faiss_tq.cli._inputs.dialects import Record, records_of, sniff, typical_count
from faiss_tq.cli._inputs.headers import is_data, split_head
from faiss_tq.cli._inputs.layout import Layout, choose
from faiss_tq.cli._inputs.rows import Row, blocks
from faiss_tq.cli._inputs.stored import NoVectorsError, Selection, Stored

_HEAD_CHARACTERS = 1 << 22
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}")


def open_delimited(path: Path, selection: Selection) -> AbstractContextManager[Stored]:
    with text.open_lines(path) as lines:
        first: list[str] = []
        size = 0
        # NumPy prints one vector over many lines, so the head is counted in characters.
        while size < _HEAD_CHARACTERS and (line := next(lines, None)) is not None:
            first.append(line)
            size += len(line)
        whole = next(lines, None) is None
    if shape := words.shape(first):
        return words.open_text(path, selection, shape)
    return _open_table(path, selection, first, whole)


@contextmanager
def _open_table(
    path: Path, selection: Selection, first: Sequence[str], whole: bool
) -> Iterator[Stored]:
    """`first` are the file's first lines, which may be the `whole` of it."""
    dialect, head = sniff(first, whole)
    # A line of prose, such as a server's error, is no header.
    if len(head) <= 1 and not typical_count(head)[0] and " " not in "".join(first).strip():
        raise NoVectorsError("it holds no vectors: it has no rows")
    header, rows = split_head(head)
    width = len(header or ()) or Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    columns = [
        Column(
            header[i] if header else str(i),
            [cells[i] if i < len(cells) else "" for _, cells in rows],
        )
        for i in range(width)
    ]
    if dialect.separator == "," and not header and rows[0] != head[0] and _may_be_one(columns):
        raise ValueError(
            f"line {rows[0][0]:,} may be two numbers, or one with a decimal comma; "
            "give each column a name, or save the numbers with a decimal point"
        )
    layout = choose(columns, selection)
    reader = _RowReader(columns, layout, selection.keyed, dialect.separator)
    title_line, title = [(0, []), *(record for record in head if record[0] < rows[0][0])][-1]
    # Where a row is nothing but its vector, a row of empty cells is how a null one is saved.
    null_width = width if len(layout.vectors) == width else None

    def is_comment(cells: list[str]) -> bool:
        fits_table = len(cells) == width > 1 and dialect.separator != " "
        return cells[0].startswith("#") and not (
            fits_table or is_data(cells, typical_count(rows[:3]))
        )

    with text.open_lines(path) as lines:
        records = _without_empty_tail(
            (line, cells)
            for line, cells in records_of(lines, dialect, null_width)
            # Files that were joined repeat their header.
            if line > title_line and not (header and cells == title) and not is_comment(cells)
        )
        stated = None if header or rows[0] == head[0] else words.header(" ".join(head[0][1]))
        d = layout.vectors[0].dimension if layout.in_one_cell else len(layout.vectors)
        if stated and stated.count and stated.d in (d, width, width - 1):
            records = words.at_least(stated.count, records)
        yield Stored(blocks(records, reader.read), layout.origin)


class _RowReader:
    """Takes the vector, the id and the metadata out of a row's cells."""

    def __init__(
        self, columns: Sequence[Column], layout: Layout, keyed: bool, separator: str
    ) -> None:
        places = {column: i for i, column in enumerate(columns)}
        self._layout, self._width = layout, len(columns)
        self._places = [places[column] for column in layout.vectors]
        self._id = places[layout.ids] if layout.ids else None
        self._as_id = metadata.key_reader(layout.ids.head) if keyed and layout.ids else str
        self._others = [
            (places[c], c.name or str(places[c]), metadata.text_reader(c.head, separator == ";"))
            for c in layout.others
        ]
        self._unseen = [
            (places[c], c.name)
            for c in columns
            if c.is_empty and c not in layout.vectors and not layout.is_sure
        ]
        # A short row may lack only cells whose loss cannot move another number into the vector.
        needed = [] if layout.in_one_cell else [places[c] for c in columns if c.holds_numbers]
        self._least = 1 + max([*self._places, *needed, self._id or 0])
        self._decimal_comma = not layout.in_one_cell and _has_decimal_commas(layout.vectors)

    def read(self, cells: list[str]) -> Row:
        if len(cells) < self._least or any(map(str.strip, cells[self._width :])):
            raise ValueError(f"has {len(cells):,} cells, and the table has {self._width:,} columns")
        items = [cells[i] for i in self._places]
        if self._decimal_comma:
            for item in (item for item in items if "." in item):
                raise ValueError(f"has {shortened(item)}, and other numbers have a decimal comma")
            items = [item.replace(",", ".") for item in items]
        vector = self._layout.vector(items)
        for i, name in self._unseen:
            if i < len(cells) and cells[i]:
                self._layout.check_late(name, cells[i], len(vector))
        return Row(
            vector,
            None if self._id is None else self._as_id(cells[self._id]),
            {name: read(cells[i]) for i, name, read in self._others if i < len(cells)},
        )


def _may_be_one(columns: Sequence[Column]) -> bool:
    """Whether the columns could be the two sides of a decimal comma."""
    return (
        len(columns) == 2
        and all(cell.isdecimal() or not cell for cell in columns[1].head)
        and not any("." in cell for cell in columns[0].head)
    )


def _has_decimal_commas(columns: Sequence[Column]) -> bool:
    cells = [cell.strip() for column in columns for cell in column.head]
    commas = [cell for cell in cells if "," in cell]
    if len(commas) <= sum("." in cell for cell in cells):
        return False
    if all(map(_THOUSANDS.fullmatch, commas)):
        raise ValueError(
            f"the comma in {commas[0]!r} may mark decimals or thousands; "
            "save the numbers with a decimal point and no grouping"
        )
    return True


def _without_empty_tail(records: Iterator[Record]) -> Iterator[Record]:
    """Spreadsheets save empty rows below a table. Any other is a fault, so one of a run will do."""
    empty: list[Record] = []
    for record in records:
        if any(map(str.strip, record[1])):
            yield from (*empty, record)
            empty = []
        else:
            empty = empty or [record]
