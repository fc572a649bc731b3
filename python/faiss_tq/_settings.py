"""Settings, as attributes of an index or for one call."""

from collections.abc import Callable
from operator import index as integer
from typing import Any, Final, TypeVar

import faiss

from faiss_tq import _native

ESTIMATOR_CENTRED: Final = 0
ESTIMATOR_PLAIN: Final = 1

_Class = TypeVar("_Class", bound=type)


def setting_names(owner: object) -> list[str]:
    """The settings that an index or a SearchParametersIVFTQ has, in the order of the table."""
    return [name for name, *_ in _native.settings() if hasattr(type(owner), name)]


def whole(name: str, value: int, least: int = 0) -> int:
    """Check a count that must fit 64 bits."""
    if not least <= integer(value) < 2**64:
        raise ValueError(f"{name} is {value}; it must be from {least} to 2**64 - 1")
    return integer(value)


def with_settings(scope: str) -> Callable[[_Class], _Class]:
    """Give a class an attribute for each setting of a scope in the extension's table."""

    def decorate(cls: _Class) -> _Class:
        for name, its_scope, default, meaning in _native.settings():
            if its_scope == scope:
                setattr(cls, name, _attribute(name, scope, default, meaning))
        return cls

    return decorate


def _attribute(name: str, scope: str, default: float, meaning: str) -> property:
    def read(owner: object) -> float:
        return _native.setting(owner, name)

    def write(owner: object, value: Any) -> None:
        # A search setting takes any number, as it does from ParameterSpace.
        if scope == "search" or isinstance(default, float):
            value = float(value)
        else:
            value = bool(value) if isinstance(default, bool) else whole(name, value)
        _native.set_setting(owner, name, value)

    return property(read, write, doc=f"{meaning} Default {default}.")


@with_settings("search")
class _ScanSettings:
    """The attributes that both indexes and SearchParametersIVFTQ have."""

    cascade: bool
    cascade_margin: float
    estimator: int
    taper: bool


class SearchParametersIVFTQ(_ScanSettings, faiss.SearchParametersIVF):
    """The settings of one search, given as keywords.

    It has the fields of ``faiss.SearchParametersIVF``, and ``cascade``, ``cascade_margin``,
    ``estimator`` and ``taper``. As in FAISS, a field that is not given has its default, not the
    index's value. Only ``recall_target`` follows the index unless it is given.

    >>> index.search(xq, 10, params=SearchParametersIVFTQ(nprobe=20, cascade=False))
    """

    def __init__(self, **fields: Any) -> None:
        self.this = _native.new_search_parameters().this
        for name, value in fields.items():
            if not isinstance(getattr(type(self), name, None), property):
                raise TypeError(f"SearchParametersIVFTQ has no field {name!r}")
            setattr(self, name, value)

    @property
    def recall_target(self) -> float | None:
        """The target of this call; 0 turns it off, and None follows the index."""
        return _native.setting(self, "recall_target")

    @recall_target.setter
    def recall_target(self, target: float | None) -> None:
        _native.set_setting(self, "recall_target", target)

    def __repr__(self) -> str:
        values = ((name, getattr(self, name)) for name in ("nprobe", *setting_names(self)))
        fields = [(name, value) for name, value in values if value is not None]
        shown = (f"{n}={v:g}" if isinstance(v, float) else f"{n}={v}" for n, v in fields)
        return f"SearchParametersIVFTQ({', '.join(shown)})"
