"""Results that depend on stock FAISS alone, kept on disk by their settings."""

import hashlib
import pickle
from collections.abc import Callable
from typing import TypeVar

import faiss

from bench.datasets.cache import cache_dir, staged

Result = TypeVar("Result")


def remembered(settings: tuple[object, ...], compute: Callable[[], Result]) -> Result:
    """Return `compute()`, which the `repr` of `settings` must determine."""
    name = hashlib.sha256(repr((faiss.__version__, settings)).encode()).hexdigest()[:24]
    path = cache_dir() / "paper" / f"{name}.pickle"
    if not path.exists():
        with staged(path) as draft:
            draft.write_bytes(pickle.dumps(compute()))
    result: Result = pickle.loads(path.read_bytes())
    return result
