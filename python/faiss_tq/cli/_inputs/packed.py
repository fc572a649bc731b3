"""Vectors as the bytes of little-endian float32: raw, in base64, or printed as a literal."""

import binascii
import codecs
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faiss_tq.cli._task import LARGEST_VALUE

_BASE64 = re.compile(r"[A-Za-z0-9+/]{6,}={0,2}")
# PostgreSQL, MySQL and SQLite print bytes in hexadecimal. Python and DuckDB print escapes.
_HEX = re.compile(r"(?:\\{1,2}x|0x|[xX]')((?:[0-9a-fA-F]{2}){4,}+)'?")
_LITERAL = re.compile(r"b(['\"])(.*)\1")
_ESCAPE = re.compile(r"\\x[0-9A-F]{2}")
# MongoDB's vectors begin with their type.
_BSON_FLOAT32 = b"\x27\x00"
# The middle half of an embedding's values spans about 2 powers of two. That of float16 taken for
# float32 spans 8 times as many, and that of a hash over a hundred.
_MOST_SPREAD = 7
_USUAL_POWERS = range(-30, 30)


def as_bytes(value: Any) -> bytes | None:
    """Return the bytes that a cell holds or spells, or None."""
    raw = _decoded(value)
    return raw.removeprefix(_BSON_FLOAT32) if raw and len(raw) % 4 == 2 else raw


def unpacked(raw: bytes) -> NDArray[np.float32]:
    """An error completes "row 5 ..."."""
    if not raw:
        raise ValueError("has an empty vector")
    if len(raw) % 4:
        raise ValueError(f"has {len(raw):,} bytes, which are no whole number of float32 values")
    return np.frombuffer(raw, "<f4")


def are_float32(cells: Sequence[bytes]) -> bool:
    """Whether these look like float32, and not like another type, a hash or an image."""
    if not all(cells) or any(len(raw) % 4 for raw in cells):
        return False
    bits = np.frombuffer(b"".join(cells), "<u4")
    values = bits.view("<f4")
    firsts = np.array([int.from_bytes(raw[:4], "little") for raw in cells])
    return (
        _are_usual(values)
        # A count before the values is a tiny float.
        and not ((firsts > 0) & (firsts < 1 << 23)).all()
        # In bfloat16 the low half of each word is a value too.
        and not (len(bits) >= 16 and _are_bfloat16(bits))
        and not _halves_are_alike(bits)
        # A float64 that holds a short number has a low word of zero.
        and not (len(bits) >= 16 and len(bits) % 2 == 0 and not bits[::2].any())
    )


def _decoded(value: Any) -> bytes | None:
    if not isinstance(value, str):
        return value if isinstance(value, bytes) else None
    text = value.strip()
    try:
        if match := _HEX.fullmatch(text):
            return bytes.fromhex(match[1])
        if _BASE64.fullmatch(text):
            return binascii.a2b_base64(text)
        if match := _LITERAL.fullmatch(text):
            return _unescaped(match[2])
        # DuckDB escapes the backslash too, so any other one shows that this is not its text.
        if _ESCAPE.search(text) and "\\" not in _ESCAPE.sub("", text):
            return _unescaped(value)
    except ValueError:
        pass
    return None


def _are_bfloat16(bits: NDArray[np.uint32]) -> bool:
    low, high = (bits << 16).view(np.float32), bits.view(np.float32)
    # A float32 that holds a short number ends in zeros.
    if not (bits & 0x7F).any():
        return False
    return _are_usual(low) and abs(_quartiles(low)[1] - _quartiles(high)[1]) <= _MOST_SPREAD


def _halves_are_alike(bits: NDArray[np.uint32]) -> bool:
    """In a narrower type with few values, such as signs, both halves of a word have the same."""
    low, high = (half[half != 0] for half in (bits & 0xFFFF, bits >> 16))
    return all(2 * np.isin(a, b).sum() > len(a) for a, b in ((low, high), (high, low)))


def _are_usual(values: NDArray[np.float32]) -> bool:
    with np.errstate(invalid="ignore"):
        # One bad value among many is named by its row later on.
        wild = np.count_nonzero(~(np.abs(values) <= LARGEST_VALUE))
        if 20 * wild > len(values) or not values.any():
            return False
    low, middle, high = _quartiles(values)
    return high - low <= _MOST_SPREAD and middle in _USUAL_POWERS


def _quartiles(values: NDArray[np.float32]) -> list[int]:
    """Return the quartiles of the powers of two of the values that are not zero."""
    bits = values.view(np.uint32) << 1
    powers = np.sort(bits[bits != 0] >> 24)
    return [int(powers[len(powers) * i // 4]) - 127 for i in (1, 2, 3)]


def _unescaped(text: str) -> bytes:
    return codecs.decode(text.encode("ascii"), "unicode_escape").encode("latin-1")
