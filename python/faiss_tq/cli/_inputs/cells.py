"""The number, vector or id that one cell of a table holds, as programs and people write them."""

import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NULLS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "\\n", "-"}
_NUMBER = re.compile(r"[-+−]?((\d+[.,]?\d*|[.,]\d+)([eE][-+−]?\d+)?|inf(inity)?)", re.IGNORECASE)
_WHOLE = re.compile(r"([-+]?\d{1,30})([.,]0*)?")
# What Python prints around numbers: array([1., 2.], dtype=float32) and np.float32(1.0).
_CALL = re.compile(r"(?:array|tensor)\(\s*(\[.*\])[^\[\]]*\)", re.DOTALL)
_SCALAR = re.compile(r"(?:np|numpy)\.\w+\(([^()]*)\)")
_OPENS_VECTOR = re.compile(
    r"(?:(?:array|tensor)\()?[\[{(][\s\[{(]*(?:np\.|nan|null|[\"']?[-+−.]*\d)", re.I
)
_COMMA_IN_NUMBERS = re.compile(r"(-?\d+,\d+([eE][-+]?\d+)?(,?\s+|$))+")
_CLOSERS = {"[": "]", "{": "}", "(": ")"}
# A float64 holds every whole number below this, and so cannot have rounded one.
_EXACT_FLOATS = 2**53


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


def looks_like_vector(value: Any) -> bool:
    """Whether a cell is meant as a vector, even if it is a faulty one."""
    while isinstance(value, list) and value and isinstance(value[0], list):
        value = value[0]
    if isinstance(value, list):
        numbers = sum(as_number(item) is not None or item is None for item in value[:8])
        return 2 * numbers > len(value[:8])
    if not isinstance(value, str) or as_number(value) is not None:
        return False
    text = value.strip()
    words = re.split(r"[\s,;]+", _SCALAR.sub(r"\1", text[:200]).strip("[]{}() "))[:8]
    numbers = sum(as_number(word.strip("\"'")) is not None for word in words)
    if _OPENS_VECTOR.match(text):
        return 2 * numbers > len(words)
    return numbers == len(words) > 1 and sum("." in word for word in words) > 1


def as_vector(value: Any) -> NDArray[np.float64]:
    """Return the vector in a list, or in the text of one. An error completes "row 5 ..."."""
    if is_null(value):
        raise ValueError("has no vector")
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


def shortened(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 else f"{text[:36]}…{text[-3:]}"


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
    if ";" in text:
        return text.replace(",", ".").split(";")
    if "." not in text and " " in text and _COMMA_IN_NUMBERS.fullmatch(text):
        return [item.rstrip(",").replace(",", ".") for item in text.split()]
    return text.removesuffix(",").split(",") if "," in text else text.split()
