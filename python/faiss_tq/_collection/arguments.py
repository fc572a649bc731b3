"""Checks what a user passes, so that nothing is stored that a replay could refuse."""

import json
import math
import reprlib
from collections.abc import Iterable, Mapping, Set, Sized
from typing import Any, TypeGuard

import faiss
import numpy as np
from numpy.typing import ArrayLike, NDArray

from faiss_tq._collection.settings import Settings
from faiss_tq._dimension import check_dimension

Key = str | int
Metadata = dict[str, Any]
Vectors = NDArray[np.float32]
Ids = NDArray[np.int64]

MAX_KEY_BYTES = 1024
MAX_DEPTH = 32
# The index takes norms up to 1e18, and sums their squares with less precision than we do.
_MAX_NORM = 0.999e18
_FLOAT32 = np.dtype(np.float32)

_to_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), check_circular=False).encode
brief = reprlib.repr


def checked_key(key: object) -> Key:
    if isinstance(key, str):
        try:
            encoded = key.encode()
        except UnicodeEncodeError:
            raise ValueError(f"the key {brief(key)} has a lone surrogate") from None
        if len(encoded) > MAX_KEY_BYTES:
            raise ValueError(
                f"the key {brief(key)} has {len(encoded):,} bytes; the most is {MAX_KEY_BYTES:,}"
            )
        return key if type(key) is str else encoded.decode()
    if isinstance(key, bool) or not isinstance(key, int | np.integer):
        raise TypeError(
            f"the key {brief(key)} is a {type(key).__name__}; a key is a string or an integer"
        )
    if not -(2**63) <= int(key) < 2**63:
        raise ValueError(f"the key {brief(key)} does not fit a signed 64-bit integer; use a string")
    return int(key)


def checked_keys(keys: Iterable[Key], ordered: bool = False) -> list[Key]:
    if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
        raise TypeError(f"keys is {brief(keys)}; it must be a list of keys, even for one")
    if ordered and isinstance(keys, Set) and not isinstance(keys, type({}.keys())):
        raise TypeError("keys is a set, which has no order to match the vectors'; pass a list")
    return [checked_key(key) for key in keys]


def as_floats(vectors: ArrayLike, what: str) -> NDArray[Any]:
    try:
        array = np.asarray(vectors)
        if array.dtype.kind in "cSUMm":
            raise TypeError(f"they have the type {array.dtype}")
        return array if array.dtype == np.float32 else array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"the {what} must be rows of real numbers: {error}") from None


def checked_vectors(x: NDArray[Any], settings: Settings, keys: list[Key] | None = None) -> Vectors:
    """Return a matrix from `as_floats` as the index takes it. Without keys, it holds queries."""
    check_dimension(x, settings.d)
    cosine = settings.metric == "cosine"
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->i", x, x, dtype=np.float64))
    sound = (norms <= _MAX_NORM) & ((norms > 0) | (not cosine))
    if not sound.all():
        row = int(sound.argmin())
        which = f"query {row}" if keys is None else f"the vector of the key {brief(keys[row])}"
        if not np.isfinite(x[row]).all():
            raise ValueError(f"{which} holds NaN or infinity; vectors must be finite")
        if norms[row] == 0:
            raise ValueError(f"{which} is zero, which has no direction for the cosine metric")
        raise ValueError(f"{which} has a norm of 1e18 or more; scale the vectors down")
    if cosine:
        x = np.divide(x, norms[:, None], out=np.empty(x.shape, np.float32))
    return np.ascontiguousarray(x, dtype=np.float32)


def checked_queries(q: ArrayLike, settings: Settings) -> tuple[Vectors, bool]:
    """Return a vector or a matrix as the index takes it, and whether it was a vector."""
    if type(q) is np.ndarray and q.dtype is _FLOAT32 and q.shape == (settings.d,):
        x = q[None].copy()  # For one vector, NumPy's checks would take a tenth of the search.
        if 1e-20 < faiss.fvec_norm_L2sqr(faiss.swig_ptr(x), settings.d) < 1e30:
            if settings.metric == "cosine":
                faiss.normalize_L2(x)
            return x, True
    x = as_floats(q, "queries")
    return checked_vectors(x[None] if x.ndim == 1 else x, settings), x.ndim == 1


def checked_rows(
    keys: Iterable[Key],
    vectors: ArrayLike,
    metadata: Iterable[Mapping[str, Any] | None] | None,
    settings: Settings,
) -> tuple[list[Key], list[str], Vectors]:
    """Return the key, the JSON text and the vector of the last row of each key."""
    names = checked_keys(keys, ordered=True)
    if isinstance(vectors, list | tuple):
        _check_lengths(vectors, names)
    x = as_floats(vectors, "vectors")
    if x.shape == (0,):
        x = x.reshape(0, settings.d)
    if x.ndim == 2 and len(x) != len(names):
        raise ValueError(f"there are {len(names)} keys, but {len(x)} vectors")
    x = checked_vectors(x, settings, names)
    texts = checked_metadata(metadata, names)
    last = {key: row for row, key in enumerate(names)}
    if len(last) == len(names):
        return names, texts, x
    rows = list(last.values())
    return list(last), [texts[row] for row in rows], x[rows]


def _check_lengths(vectors: Iterable[object], keys: list[Key]) -> None:
    key_of = {len(x): key for x, key in zip(vectors, keys, strict=False) if _is_row(x)}
    if len(key_of) > 1:
        some = [f"{length} for the key {brief(key)}" for length, key in key_of.items()][:2]
        raise ValueError(f"the vectors must be rows of one length, but have {' and '.join(some)}")


def _is_row(x: object) -> TypeGuard[Sized]:
    return isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.ndim == 1)


def json_value(value: object, depth: int = 0) -> Any:
    """Return a value in JSON's own types, or raise an error that ends "... holds <message>"."""
    if value is None or type(value) in (str, int, bool):
        return value
    if isinstance(value, float | np.floating):
        if not math.isfinite(value):
            raise ValueError(f"{value}, which JSON lacks; use None")
        return float(value)
    if depth > MAX_DEPTH:
        raise ValueError(f"lists or objects nested over {MAX_DEPTH} deep")
    if isinstance(value, Mapping):
        return {_field_name(name): _field(name, each, depth) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [json_value(each, depth + 1) for each in value]
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufUO":
        return json_value(value.tolist(), depth + 1)
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int):
        return int(value)
    raise TypeError(f"a {type(value).__name__}, which JSON lacks")


def _field_name(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"the field name {brief(name)}, which is not a string")
    return str.__str__(name)


def _field(name: str, value: object, depth: int) -> Any:
    try:
        return json_value(value, depth + 1)
    except (TypeError, ValueError) as error:
        if depth > 0:
            raise
        raise type(error)(f"in the field {brief(name)} {error}") from None


def checked_metadata(
    metadata: Iterable[Mapping[str, Any] | None] | None, keys: list[Key]
) -> list[str]:
    """Return the JSON text for each key."""
    if metadata is None:
        return ["{}"] * len(keys)
    if isinstance(metadata, Mapping | str) or not isinstance(metadata, Iterable):
        raise TypeError(
            f"metadata is {brief(metadata)}; it must be a list, with a dict for each key"
        )
    objects = list(metadata)
    if len(objects) != len(keys):
        raise ValueError(f"there are {len(keys)} keys, but metadata for {len(objects)}")
    return [_text(each, key) for each, key in zip(objects, keys, strict=True)]


def _text(metadata: object, key: Key) -> str:
    if metadata is None:
        return "{}"
    try:
        if not isinstance(metadata, Mapping):
            raise TypeError(f"a {type(metadata).__name__} in place of a dict")
        text = _to_json(json_value(metadata))
        text.encode()
    except UnicodeEncodeError:
        raise ValueError(f"the metadata of the key {brief(key)} holds a lone surrogate") from None
    except (TypeError, ValueError) as error:
        raise type(error)(f"the metadata of the key {brief(key)} holds {error}") from None
    return text
