"""The number, vector or id that one cell of a table holds, as programs and people write them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from faiss_tq.cli._inputs import packed
from faiss_tq.cli._inputs.names import wraps_element
from faiss_tq.cli._inputs.stored import MAX_DIMENSION

_NULLS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n", "-"}
_NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)([eE][-+−]?\d+)?|inf(inity)?)", re.IGNORECASE)
_WHOLE = re.compile(r"([-+]?\d{1,30})([.,]0*)?")
# What Python prints around numbers: array([1., 2.], dtype=float32) and np.float32(1.0).
_CALL = re.compile(r"(?:array|tensor|DenseVector)\(\s*(\[.*\])[^\[\]]*\)", re.DOTALL)
_SCALAR = re.compile(r"(?:np|numpy)\.\w+\(([^()]*)\)")
_OPENS_VECTOR = re.compile(
    r"(?:(?:array|tensor|DenseVector)\()?[\[{(][\s\[{(]*(?:np\.|nan|null|[\"']?[-+−.]*\d)", re.I
)
_COMMA_IN_NUMBERS = re.compile(r"(-?\d+,\d+([eE][-+]?\d+)?(,?\s+|$))+")
# Spark prints a sparse vector as (size,[indices],[values]).
_SPARSE = re.compile(r"\((\d+),\s*\[([\d,\s]*)\],\s*\[([^\[\]]*)\]\)")
# PySpark prints it as SparseVector(size, {index: value}).
_PYSPARK = re.compile(r"SparseVector\((\d+),\s*\{([^{}]*)\}\)")
# The text of a vector in other forms, such as pgvector's {index:value}/size.
_OTHER_VECTOR = re.compile(r"\w*(Vector|Vec)\(|\{\d+:[^{}]*\}/\d")
# Longer than a SHA-256 in hexadecimal, or mixed as base64 is, or with escaped bytes.
_ENCODED = re.compile(
    r"[\w+/-]{65,}={0,2}"
    r"|(?=.*[a-z])(?=.*[A-Z])(?=.*[\d+=])([A-Za-z\d+/=]{4}){6,}"
    r"|.*\\x[\da-fA-F]{2}.*",
    re.ASCII,
)
_CLOSERS = {"[": "]", "{": "}", "(": ")"}
# A float64 holds every whole number below this, and so cannot have rounded one.
_EXACT_FLOATS = 2**53
# Fewer numbers than this may be a date, a box or a hash that looks like float32 by chance.
_MANY_NUMBERS = 8


@dataclass(frozen=True)
class Sparse:
    """The `values` of a vector that is zero but at `indices`. Some writers give no `size`."""

    size: Any
    indices: Sequence[Any]
    values: Sequence[Any]


def sparse_or_dense(size: Any, indices: Any, values: Any) -> Any:
    """Return `values`, as a Sparse if the fields beside it make it one."""
    if isinstance(indices, list) and isinstance(values, list):
        if size is not None or len(indices) == len(values):
            return Sparse(size, indices, values)
    return values


def is_null(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in _NULLS
    return value is None or (isinstance(value, float) and math.isnan(value))


def as_number(value: Any) -> float | None:
    """Return the number in a cell, with a decimal point or comma, or None."""
    if isinstance(value, str):
        text = value.strip()
        # A spreadsheet's accounting format puts a negative number in parentheses.
        if text[:1] == "(" and text[-1] == ")" and "," not in text:
            text = f"-{text[1:-1]}"
        return float(text.replace(",", ".").replace("−", "-")) if _NUMBER.fullmatch(text) else None
    if isinstance(value, int | float | Decimal) and not isinstance(value, bool):
        return float(Decimal(value))
    return None


def as_id(value: Any) -> int | None:
    """Return the whole number that a cell holds exactly, or None."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral() else None
    if isinstance(value, str):
        text = value.strip()
        # "1,000" and "1.000" may be a thousand.
        if match := _WHOLE.fullmatch(text):
            return None if len(match[2] or "") == 4 else int(match[1])
        # A spreadsheet shows a long id as 1.23457E+11, and saves no more of it.
        digits, _, exponent = text.lower().partition("e+")
        if exponent.isdecimal() and int(exponent[:9]) >= sum(map(str.isdecimal, digits)):
            return None
    number = as_number(value)
    if number is None or not number.is_integer() or abs(number) >= _EXACT_FLOATS:
        return None
    return int(number)


def as_key(value: Any) -> str | int | None:
    """Return the text or the whole number in a cell, or None."""
    if isinstance(value, bytes):
        text = value.decode(errors="replace")
        if "\ufffd" in text or not text.isprintable():
            return str(UUID(bytes=value)) if len(value) == 16 else value.hex()
        value = text
    if isinstance(value, str | UUID):
        return str(value) or None
    return as_id(value)


def looks_like_vector(value: Any) -> bool:
    """Whether a cell is meant as a vector, even if it is a faulty one."""
    if isinstance(value, Sparse):
        return value.size is not None
    if (raw := packed.as_bytes(value)) is not None:
        return len(raw) >= 4 * _MANY_NUMBERS and packed.are_float32([raw])
    while isinstance(value, list) and value and isinstance(value[0], list):
        value = value[0]
    if isinstance(value, list):
        items = [_unwrapped(item) for item in value[:8]]
        return 2 * sum(as_number(item) is not None or item is None for item in items) > len(items)
    if not isinstance(value, str) or as_number(value) is not None:
        return False
    text = value.strip()
    if _SPARSE.fullmatch(text) or _PYSPARK.fullmatch(text):
        return True
    start = _SCALAR.sub(r"\1", text[:200]).removeprefix("DenseVector")
    # A few values with bars between them are tags.
    between = r"[\s,;|]+" if start.count("|") >= _MANY_NUMBERS - 1 else r"[\s,;]+"
    words = re.split(between, start.strip("[]{}() "))[:8]
    numbers = sum(as_number(word.strip("\"'")) is not None for word in words)
    if _OPENS_VECTOR.match(text):
        return 2 * numbers > len(words)
    return numbers == len(words) > 1 and sum("." in word for word in words) > 1


def may_hide_vector(value: Any) -> bool:
    """Whether a cell has room for a vector, though perhaps in a form that we do not read."""
    if isinstance(value, list | tuple | dict | np.ndarray):
        items = list(value.values() if isinstance(value, dict) else value)[:8]
        return any(
            isinstance(item, bool | np.number)
            or as_number(item) is not None
            or may_hide_vector(item)
            for item in items
        )
    if isinstance(value, bytes):
        return not value.isascii() or b"\0" in value or may_hide_vector(value.decode())
    if not isinstance(value, str):
        return isinstance(value, Sparse)
    start = value.strip()[:2000]
    pieces = re.split(r"[\s,;|]+", start)
    numbers = sum(max(len(re.findall(r"\d\.\d", p)), any(map(str.isdecimal, p))) for p in pieces)
    return (
        numbers >= max(_MANY_NUMBERS, len(pieces) / 3)
        or _ENCODED.fullmatch(start) is not None
        or _OTHER_VECTOR.match(start) is not None
        or looks_like_vector(value)
    )


def as_vector(value: Any) -> NDArray[Any]:
    """Return the vector in a list, in its text or in bytes. An error completes "row 5 ..."."""
    if is_null(value):
        raise ValueError("has no vector")
    if isinstance(value, str) and (match := _SPARSE.fullmatch(value.strip())):
        value = Sparse(match[1], _items(match[2]), _items(match[3]))
    elif isinstance(value, str) and (match := _PYSPARK.fullmatch(value.strip())):
        items = _items(match[2].replace(":", ","))
        value = Sparse(match[1], items[::2], items[1::2])
    if isinstance(value, Sparse):
        return _dense(value)
    if (raw := packed.as_bytes(value)) is not None and as_number(value) is None:
        return packed.unpacked(raw)
    if isinstance(value, str):
        return numbers(_items(value))
    if not isinstance(value, list):
        raise ValueError(f"holds {shortened(value)}, which is not a list of numbers")
    while len(value) == 1 and isinstance(value[0], list):
        value = value[0]
    if value and isinstance(value[0], list):
        if not all(isinstance(item, list) and len(item) == 1 for item in value):
            raise ValueError(f"holds {len(value):,} lists, not one vector")
        value = [item[0] for item in value]
    if value and isinstance(value[0], dict):
        value = [_unwrapped(item) for item in value]
    return numbers(value)


def numbers(items: Sequence[Any], names: Sequence[str] | None = None) -> NDArray[np.float64]:
    """Return the values of a vector's items, which are numbers or have decimal points."""
    if not items:
        raise ValueError("has an empty vector")
    try:
        # Python reads 1_0 as ten, and NumPy reads None as NaN.
        if not (isinstance(items[0], str) and "_" in "".join(items)) and None not in items:
            if (values := np.array(items, np.float64)).ndim == 1:
                return values
    except (ValueError, TypeError, OverflowError):
        pass
    values = np.empty(len(items))
    for i, item in enumerate(items):
        number = None if isinstance(item, str) and "," in item else as_number(item)
        if number is None:
            place = f"column {names[i]!r}" if names else f"coordinate {i:,}"
            if isinstance(item, str) and item.strip() in ("...", "…"):
                raise ValueError(
                    "has a vector that was shortened with '...' as it was printed; "
                    "save lists (vector.tolist()) or Parquet instead"
                )
            if is_null(item):
                raise ValueError(f"has no value in {place}")
            raise ValueError(f"has {shortened(item)} in {place}, which is not a number")
        values[i] = number
    return values


def length(value: Any) -> int:
    """Return the dimension of a cell's vector, or 0 if it has none."""
    try:
        return len(as_vector(value))
    except ValueError:
        return 0


def shortened(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 else f"{text[:36]}…{text[-3:]}"


def _unwrapped(item: Any) -> Any:
    while isinstance(item, dict) and len(item) == 1 and wraps_element(next(iter(item))):
        (item,) = item.values()
    return item


def _dense(sparse: Sparse) -> NDArray[np.float64]:
    size = as_id(sparse.size)
    if size is None or not 0 < size <= MAX_DIMENSION:
        raise ValueError(f"has a sparse vector with no size from 1 to {MAX_DIMENSION:,}")
    places = {i for i in map(as_id, sparse.indices) if i is not None and 0 <= i < size}
    if not len(places) == len(sparse.indices) == len(sparse.values):
        raise ValueError("has a sparse vector whose indices do not fit its size or its values")
    vector = np.zeros(size)
    if places:
        vector[np.array([as_id(i) for i in sparse.indices])] = numbers(sparse.values)
    return vector


def _items(text: str) -> list[str]:
    """Split the text of a list, as JSON, Python, NumPy, PostgreSQL and pgvector print it."""
    text = text.strip()
    if call := _CALL.fullmatch(text):
        text = call[1]
    if "(" in text[1:]:
        text = _SCALAR.sub(r"\1", text)
    while text[:1] in _CLOSERS:
        if text[-1] != _CLOSERS[text[0]]:
            raise ValueError(f"has a vector with no closing bracket: {shortened(text)}")
        text = text[1:-1].strip()
    if "[" in text:
        raise ValueError("holds several lists, not one vector")
    text = text.replace('"', "").replace("'", "")
    if ";" in text or "|" in text:
        return re.split("[;|]", text.replace(",", "."))
    if "." not in text and " " in text and _COMMA_IN_NUMBERS.fullmatch(text):
        return [item.rstrip(",").replace(",", ".") for item in text.split()]
    return text.removesuffix(",").split(",") if "," in text else text.split()
