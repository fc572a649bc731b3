"""Loads the extension built for the installed FAISS, and holds it against that library."""

import ctypes
import importlib.util
import weakref
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import faiss

from faiss_tq._releases import LAYOUTS


def load() -> ModuleType:
    """Return the checked extension, or raise ImportError. No TQ object is made on the way."""
    layout = LAYOUTS.get(_release())
    if layout is None:
        raise _unsupported("this release is not known")
    path = Path(__file__).with_name("_lib") / f"layout_{layout}.abi3.so"
    spec = importlib.util.spec_from_file_location("faiss_tq._native", path)
    if spec is None or spec.loader is None or not path.exists():
        raise ImportError(f"{path} is missing. Build and install faiss-tq with `pip install .`")
    try:
        native = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(native)
        mismatch = native.vtable_mismatch(faiss.IndexFlatL2(1))
        mismatch = mismatch or next(_field_mismatches(native.declared_fields()), "")
        native.bind_openmp(_faiss_uses_global_openmp())
    except (ImportError, AttributeError, TypeError, RuntimeError) as error:
        # A missing symbol, a missing class, or a SWIG runtime that does not share its types.
        raise _unsupported(str(error)) from error
    if mismatch:
        raise _unsupported(mismatch)
    return native


def _release() -> str:
    return str(getattr(faiss, "__version__", "of unknown version"))


def _unsupported(cause: str) -> ImportError:
    return ImportError(
        f"faiss-tq cannot use the installed FAISS {_release()}: {cause}. It supports PyPI's "
        f"faiss-cpu {', '.join(LAYOUTS)}. Try `pip install faiss-cpu=={list(LAYOUTS)[-1]}`."
    )


def _faiss_uses_global_openmp() -> bool:
    """Whether FAISS runs on another package's OpenMP, as it does if torch was imported first."""
    global_threads = getattr(ctypes.CDLL(None), "omp_get_max_threads", None)
    if global_threads is None:
        return False
    before = faiss.omp_get_max_threads()
    other: int = global_threads() + 1
    faiss.omp_set_num_threads(other)
    try:
        return bool(global_threads() == other)
    finally:
        faiss.omp_set_num_threads(before)


def _field_mismatches(declarations: str) -> Iterator[str]:
    declared: dict[str, dict[str, tuple[int, int]]] = defaultdict(dict)
    for line in declarations.splitlines():
        name, field, *place = line.split()
        declared[name][field] = int(place[0]), int(place[1])

    samples = _samples()
    for name, fields in declared.items():
        actual = {
            field
            for base in getattr(faiss, name).__mro__
            if base.__name__ == name or base.__name__ not in declared
            for field, member in vars(base).items()
            if isinstance(member, property) and field != "thisown"
        }
        if differing := actual ^ fields.keys():
            yield f"{name} differs in the fields {', '.join(sorted(differing))}"
        for field, (offset, size) in fields.items():
            if not _lies_at(samples[name], field, offset, size):
                yield f"{name}.{field} is not at byte {offset}"


def _samples() -> dict[str, Any]:
    """A throwaway stock object of each declared class."""
    stock: Any = faiss
    flat = stock.IndexFlatL2(1)
    ivf = stock.IndexIVFFlat(flat, 1, 1)
    scanner = ivf.get_InvertedListScanner(False, None, None)
    weakref.finalize(scanner, type(scanner).__swig_destroy__, scanner.this)  # FAISS leaks it.
    made = {
        "Index": flat,
        "IndexFlatCodes": flat,
        "IndexIVF": ivf,
        "InvertedListScanner": scanner,
        "InvertedLists": stock.ArrayInvertedLists(1, 1),
        "RangeSearchResult": stock.RangeSearchResult(1),
        "IndexRefine": stock.IndexRefine(flat, flat),
        "IndexIVFIndependentQuantizer": stock.IndexIVFIndependentQuantizer(flat, ivf, None),
    }
    for name in "IndexPreTransform", "IndexIDMap2", "IndexRowwiseMinMax":
        made[name] = getattr(stock, name)(flat)
    for name in (
        "ClusteringParameters",
        "DirectMap",
        "IndexIVFStats",
        "ParameterSpace",
        "SearchParametersIVF",
    ):
        made[name] = getattr(stock, name)()
    return made


def _lies_at(sample: Any, field: str, offset: int, size: int) -> bool:
    """Whether setting a numeric field changes the bytes that we declare for it.

    Other fields pass: their order is known, and the numbers around them pin their places.
    """
    # Reading a container's property would make SWIG warn of a leak.
    if size > ctypes.sizeof(ctypes.c_double) or getattr(type(sample), field).fset is None:
        return True
    value = getattr(sample, field)
    if not isinstance(value, int | float):
        return True
    address = int(sample.this) + offset
    before = ctypes.string_at(address, size)
    setattr(sample, field, type(value)(not value))
    changed = ctypes.string_at(address, size) != before
    setattr(sample, field, value)
    return changed
