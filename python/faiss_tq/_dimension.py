"""A clear error for vectors of the wrong dimension, where FAISS has a bare assertion."""

from collections.abc import Callable
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)

# The methods of FAISS that take vectors, and the position of that argument, which is named x.
_POSITIONS = {
    "add": 0,
    "add_with_ids": 0,
    "assign": 0,
    "range_search": 0,
    "range_search_preassigned": 0,
    "sa_encode": 0,
    "search_and_reconstruct": 0,
    "search_and_return_codes": 0,
    "search_preassigned": 0,
    "train": 0,
    "update_vectors": 1,
}


class DimensionError(ValueError, AssertionError):
    """Vectors do not fit the index. Code that catches FAISS's AssertionError catches this too."""


def check_dimension(x: object, d: int) -> None:
    """Raise unless `x` holds rows of d values. What has no shape is left for FAISS to refuse."""
    shape = getattr(x, "shape", None)
    if shape is None:
        return
    if len(shape) != 2:
        raise DimensionError(
            f"the index takes an array of shape (n, {d}), a vector a row, not {tuple(shape)}"
        )
    if shape[1] != d:
        raise DimensionError(f"the vectors have dimension {shape[1]}, but the index has {d}")


def checks_dimension(cls: _Class) -> _Class:
    """Put check_dimension in front of each method that `cls` inherits from FAISS."""
    for name in _POSITIONS:
        if hasattr(cls, name):
            setattr(cls, name, _checked(cls, name))
    return cls


def _checked(cls: Any, name: str) -> Callable[..., Any]:
    position = _POSITIONS[name]

    def method(self: Any, *args: Any, **kwargs: Any) -> Any:
        check_dimension(args[position] if len(args) > position else kwargs.get("x"), self.d)
        # Looked up at each call, because faiss.contrib.torch_utils replaces these at its import.
        return getattr(super(cls, self), name)(*args, **kwargs)

    inherited = getattr(cls, name)
    method.__name__, method.__doc__ = name, inherited.__doc__
    method.__wrapped__ = inherited  # type: ignore[attr-defined]
    return method
