"""The text of a file, in any usual encoding and compressed or not."""

import codecs
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from faiss_tq.cli._inputs.compression import open_bytes
from faiss_tq.cli._inputs.stored import MAX_ROW_CHARACTERS

_SNIFFED_BYTES = 1 << 16
_FRACTION = re.compile(r"(?<=\d)\.\d+(?:[eE][-+]\d+)?")
_THEN_WHOLE = re.compile(r"\.\d+(?:[eE][-+]\d+)?[^\w.]+\d+(?![\w.])")
_AS_PATTERN = str.maketrans("123456789-", "000000000+")
# So many fractions do not have the same count of digits by chance.
_SURE_FRACTIONS = 64
_TAIL_CHARACTERS = 1024


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open a file so that any line ending reads as a line feed."""
    with open_bytes(path) as raw:
        encoding = _encoding(raw.read(_SNIFFED_BYTES))
    # A wrong byte in a column of text does no harm, and one in a number is refused there.
    with open_bytes(path) as raw, io.TextIOWrapper(raw, encoding, errors="replace") as file:
        yield file


@contextmanager
def open_lines(path: Path) -> Iterator[Iterator[str]]:
    with open_text(path) as file:
        yield _lines(file)


def too_long(line: int) -> ValueError:
    return ValueError(f"the row at line {line:,} has over {MAX_ROW_CHARACTERS:,} characters")


def _lines(file: TextIO) -> Iterator[str]:
    tails: deque[str] = deque(maxlen=_SURE_FRACTIONS)
    for number, line in enumerate(iter(lambda: file.readline(MAX_ROW_CHARACTERS + 1), ""), 1):
        if len(line) > MAX_ROW_CHARACTERS:
            raise too_long(number)
        if not line.endswith("\n") and _ends_within_number(line[-_TAIL_CHARACTERS:], tails):
            raise ValueError(
                f"it is cut short: line {number:,} ends in a number with fewer digits than all "
                "before it. If that number is whole, end the file with a line break"
            )
        tails.append(line[-_TAIL_CHARACTERS:])
        # Files that were joined keep their byte-order marks, and DOS ends a file with Ctrl-Z.
        yield line.lstrip("\ufeff\x1a")


def _ends_within_number(last: str, before: Iterable[str]) -> bool:
    """Whether all lines end in numbers of a fixed format, and the last in the start of one."""
    *lines, last = (line.rstrip("\n").translate(_AS_PATTERN) for line in (*before, last))
    fractions = [fraction for line in lines for fraction in _FRACTION.findall(line)]
    if len(fractions) < _SURE_FRACTIONS or len(set(fractions)) > 1:
        return False
    # Some writers give a whole number no fraction.
    if any(map(_THEN_WHOLE.search, [*lines, last.rstrip("0.")])):
        return False
    usual = f"0{fractions[0]}"
    return (
        lines[-1].rstrip().endswith(usual)
        and usual in last
        and not last.endswith(usual)
        and last.endswith(tuple(usual[:length] for length in range(1, len(usual))))
    )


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
