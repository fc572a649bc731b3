"""The hardware and software that a result was measured on, and FAISS's threads."""

import importlib.metadata
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import faiss

DISTRIBUTIONS = (
    "faiss-tq",
    "faiss-cpu",
    "numpy",
    "rabitqlib",
    "turbovec",
    "scann",
    "hnswlib",
    "lorann",
)


def describe() -> dict[str, Any]:
    """`kernel` is None in a run that never imported `faiss_tq`."""
    versions = {"python": platform.python_version()}
    for name in DISTRIBUTIONS:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    plugin = sys.modules.get("faiss_tq")
    return {
        "cpu": _cpu_name(),
        "cores": os.cpu_count(),
        "kernel": plugin.kernel() if plugin else None,
        "faiss_simd": faiss.SIMDConfig.get_level_name(),
        "versions": versions,
    }


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Hold FAISS, its BLAS and the plugin to `count` threads."""
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(count)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)


def _cpu_name() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    fields = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
    if "model name" not in fields:
        return platform.processor() or platform.machine()
    # A virtual machine often gives only a brand, which the family and model narrow down.
    return (
        f"{fields['model name']} (family {fields.get('cpu family')}, model {fields.get('model')})"
    )
