"""Show where a query's time goes, and how near the first pass runs to one core's limits.

It samples this process with Linux's `perf`, and compiles `limits.cpp` for an x86-64 processor.
"""

import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import faiss

from bench import datasets, options
from bench.measure import machine
from bench.measure.timing import search_seconds
from bench.peers import OurIndex, nlist_choices
from bench.report import results

SECONDS = 3.0
QUERIES = 1000
LOOKUPS = "first pass: lookups"
OTHER = "Python and the rest"
STAGES = {
    "rotation and coarse search": (
        r"Rotation|Butterflies|hadamard|_turn|turn_back|[Rr]oute|Ranking|Centroid|IndexFlat"
        r"|distance|byte_dots|rank_lists|centroids_of|ask_quantizer"
    ),
    "tables": r"AnchoredQuery::measure|tables|quantize|subtract|::dot\b",
    LOOKUPS: r"agree|scan_page|(avx2|avx512)::scan_postings|plan_reads|ReadAhead",
    "first pass: bounds": r"FirstPass|bounds|(page|posting)_terms|plain_margin|::deviation",
    "second pass": (
        r"SecondPass|level_dots|row_dots|AnchoredQuery|CodeScorer|SlotSet|RowStore|select|cutoff"
        r"|minima"
    ),
    "order of visits, results": (
        r"Scan::|StopRule|QueryBatch|Corpus|Results|CodeList|PostingList|search_in_waves|write_knn"
        r"|std::__|Calibration|RecallCurve|Efforts"
    ),
}
"""A function belongs to the first stage whose pattern its name matches."""


def limits(folder: Path) -> tuple[float, float]:
    source, program = Path(__file__).with_name("limits.cpp"), folder / "limits"
    subprocess.run(["c++", "-std=c++17", "-O3", "-march=native", source, "-o", program], check=True)
    read, looked_up = map(float, subprocess.check_output([program]).split())
    return read, looked_up


def profile(trial: Callable[[], float], folder: Path) -> dict[str, float]:
    """Return the seconds a query in each stage."""
    samples = str(folder / "samples")
    command = ["perf", "record", "-q", "-F", "2000", "-o", samples, "-t", str(os.getpid())]
    with subprocess.Popen(command) as perf:
        deadline, times = time.perf_counter() + SECONDS, []
        while time.perf_counter() < deadline:
            times.append(trial())
        perf.send_signal(signal.SIGINT)
    names = subprocess.check_output(["perf", "script", "-i", samples, "-F", "ip,sym"], text=True)
    counts = Counter(
        next((stage for stage, pattern in STAGES.items() if re.search(pattern, line)), OTHER)
        for line in names.splitlines()
    )
    if not counts[LOOKUPS]:
        raise ValueError("perf saw no SIMD first pass: it needs a build that is not stripped")
    return {stage: min(times) * counts[stage] / counts.total() for stage in (*STAGES, OTHER)}


def main() -> None:
    parser = options.index_parser(__doc__, repeats=None)
    parser.add_argument("--nprobe", type=options.positive, default=20)
    arguments = parser.parse_args()
    if shutil.which("perf") is None:
        raise ValueError("perf is not installed")
    dataset = datasets.load(arguments.dataset).subset(arguments.size, QUERIES)
    method = OurIndex(dataset, arguments.ours, arguments.nlist or nlist_choices(dataset)[0])
    method.open()
    search, queries = method.searcher(10, arguments.nprobe, method.knobs[0]), dataset.queries
    stats = faiss.cvar.indexIVF_stats  # type: ignore[attr-defined]
    stats.reset()
    search(queries)
    codes = stats.ndis / len(queries)

    with tempfile.TemporaryDirectory() as name, machine.threads(1):
        bandwidth, throughput = limits(Path(name))
        batched, single = (
            profile(partial(search_seconds, search, queries, batch), Path(name))
            for batch in (len(queries), 1)
        )
    rows: list[results.Row] = [
        {"stage": stage, "batched, µs": 1e6 * batched[stage], "single, µs": 1e6 * single[stage]}
        for stage in batched
    ]
    # A code's signs are d / 8 bytes, and d / 4 lookups.
    rates = {
        "batched: billion lookups a second": (codes * dataset.d / 4 / batched[LOOKUPS], throughput),
        "single: GB a second": (codes * dataset.d / 8 / single[LOOKUPS], bandwidth),
    }
    near: list[results.Row] = [
        {"first pass": name, "measured": got / 1e9, "limit": most / 1e9, "%": 100 * got / most}
        for name, (got, most) in rates.items()
    ]
    results.show(f"{dataset}: {method}, nprobe {arguments.nprobe}, {codes:,.0f} codes", rows)
    results.show("Against one core's limits", near)
    path = arguments.output / f"breakdown-{dataset.name}.json"
    results.save(path, {"codes": codes, "stages": rows, "limits": near})


if __name__ == "__main__":
    options.run(main)
