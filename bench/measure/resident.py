"""This process's resident memory, as Linux counts it."""

import ctypes
import gc
import importlib
import multiprocessing
import re
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import TypeVar

Result = TypeVar("Result")


class Meter:
    """Measures growth from the moment that it is made. "RssAnon" counts only private memory."""

    def __init__(self, field: str = "VmRSS") -> None:
        if sys.platform != "linux":
            raise ValueError(f"resident memory is read from Linux's /proc; this is {sys.platform}")
        # Freed memory that the allocator still holds would be reused without showing as growth.
        _release_freed()
        Path("/proc/self/clear_refs").write_text("5")  # Starts the peak anew.
        self.field, self.start = field, _status(field)

    def growth(self) -> int:
        """Bytes gained, counting what the allocator has kept after it was freed."""
        return _status(self.field) - self.start

    def held(self) -> int:
        """Bytes gained that are still in use."""
        _release_freed()
        return self.growth()

    def peak(self) -> int:
        return _status("VmHWM") - self.start


def in_new_process(measure: Callable[[], Result]) -> Result:
    """Run a picklable function on a heap that no earlier measurement has touched."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result, used_plugin = pool.submit(_run, measure).result()
    if used_plugin:
        importlib.import_module("faiss_tq")  # So that the results name its kernel.
    return result


def _run(measure: Callable[[], Result]) -> tuple[Result, bool]:
    return measure(), "faiss_tq" in sys.modules


def _release_freed() -> None:
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def _status(field: str) -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(rf"{field}:\s*(\d+) kB", status)[0])
