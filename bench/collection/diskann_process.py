"""Builds or searches a DiskANN index, and writes what that cost as JSON.

Usage: PYTHON diskann_process.py build|search FOLDER RESULT

It runs as a script, in an environment of its own: `diskannpy` pins an old NumPy.
"""

import json
import resource
import sys
import time
from pathlib import Path
from typing import Any

import diskannpy
import numpy as np

WIDTHS = 10, 14, 20, 28, 40, 56, 80, 160


def build(folder: Path) -> dict[str, float]:
    """Unit vectors have the same neighbours under L2. Codes in memory get a byte for 4 floats."""
    raw = folder / "vectors.bin"
    count, d = np.fromfile(raw, np.int32, 2).tolist()
    start = time.perf_counter()
    diskannpy.build_disk_index(
        str(raw),
        "l2",
        str(folder),
        complexity=64,
        graph_degree=32,
        search_memory_maximum=count * (d // 4 + 0.5) / 2**30,
        build_memory_maximum=8,
        num_threads=1,
        vector_dtype=np.float32,
    )
    raw.unlink()
    (folder / "ann_mem.index.data").unlink(missing_ok=True)  # It leaves this copy of the input.
    return {
        "load s": time.perf_counter() - start,
        "load CPU s": time.process_time(),
        "MB written": 512 * resource.getrusage(resource.RUSAGE_SELF).ru_oublock / 1e6,
    }


def search(folder: Path) -> list[dict[str, Any]]:
    """It reads past the system's cache, so each of its queries is a cold one."""
    # With one thread it never finishes opening. A query still runs on one.
    index = diskannpy.StaticDiskIndex(str(folder), num_threads=2, num_nodes_to_cache=0)
    queries, runs = np.load(folder / "queries.npy"), []
    for width in WIDTHS:
        rows, times, blocks = [], [], []
        for query in queries:
            before = resource.getrusage(resource.RUSAGE_SELF).ru_inblock
            start = time.perf_counter()
            rows.append(index.search(query, 10, width, beam_width=4).identifiers.tolist())
            times.append(time.perf_counter() - start)
            blocks.append(resource.getrusage(resource.RUSAGE_SELF).ru_inblock - before)
        cold = {"cold ms": 1e3 * np.median(times), "cold KB read": 0.512 * np.median(blocks)}
        runs.append({"setting": str(width), "rows": rows, **cold})
    return runs


if __name__ == "__main__":
    action, folder, result = sys.argv[1:]
    Path(result).write_text(json.dumps((build if action == "build" else search)(Path(folder))))
