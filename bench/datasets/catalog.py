"""The sets that have a name, and the one way to load any set."""

import importlib
import os
import sys
from pathlib import Path

from bench.datasets import hdf5
from bench.datasets.cache import cache_dir
from bench.datasets.dataset import Dataset

# A builder is imported only to build, so loading a cached set needs neither OpenCV nor ONNX.
_BUILDERS = {
    # name: (module, function, distance, queries)
    "photo-sift": ("photo_sift", "build", "angular", 10_000),
    "text": ("text", "build", "angular", 10_000),
    "fashion-mnist": ("fashion_mnist", "build", "euclidean", 10_000),
    "minilm": ("minilm", "build", "angular", 5_000),
    "minilm-1m": ("minilm", "build_million", "angular", 5_000),
    "mpnet": ("mpnet", "build", "angular", 5_000),
    "wordnet": ("wordnet", "build", "angular", 4_000),
}
NAMES = tuple(_BUILDERS)


def load(name_or_path: str | os.PathLike[str]) -> Dataset:
    """Load one of `NAMES`, building it on first use, or an ann-benchmarks HDF5 file."""
    if isinstance(name_or_path, str) and name_or_path in NAMES:
        return hdf5.read(ensure_built(name_or_path))
    path = Path(name_or_path)
    if not path.is_file():
        raise FileNotFoundError(f"{path} is neither a file nor one of {', '.join(NAMES)}")
    return hdf5.read(path)


def ensure_built(name: str) -> Path:
    """Return the cached HDF5 file of one of `NAMES`, after building it if it is missing."""
    path = cache_dir() / f"{name}.hdf5"
    if not path.exists():
        print(f"building {name} into {path}", file=sys.stderr)
        module, function, distance, query_count = _BUILDERS[name]
        build = getattr(importlib.import_module(f"bench.datasets.{module}"), function)
        base, queries = build(query_count)
        hdf5.write(path, base, queries, distance)
    return path
