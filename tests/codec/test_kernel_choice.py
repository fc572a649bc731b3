"""FAISS_TQ_KERNEL chooses the kernel, and the choice changes no result."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

KERNELS = ["avx512", "avx2", "neon", "scalar"]

SEARCHES = """
import hashlib, faiss_tq
from codec_cases import IP, L2, clustered, flat_index, ivf_index

digest = hashlib.sha256()
for spelling, d in ("TQ1", 7), ("TQ3", 64), ("TQ4s", 100), ("TQ6s", 33), ("TQ8", 130):
    x, centroids = clustered(1500, d, 1, clusters=20)
    for metric in L2, IP:
        ivf = ivf_index(centroids, spelling, metric)
        ivf.nprobe, ivf.cascade = 5, True
        for index in ivf, flat_index(d, spelling, metric):
            index.add(x[30:])
            for index.estimator in faiss_tq.ESTIMATOR_CENTRED, faiss_tq.ESTIMATOR_PLAIN:
                for result in index.search(x[:30], 10):
                    digest.update(result)
print(faiss_tq.kernel(), digest.hexdigest())
"""


def runnable():
    """This processor's kernels by the operating system's account, fastest first."""
    flags = set(Path("/proc/cpuinfo").read_text().split())
    avx2 = {"avx2", "fma", "bmi1", "bmi2", "f16c"} <= flags
    avx512 = avx2 and {"avx512f", "avx512bw", "avx512dq", "avx512vl"} <= flags
    present = [avx512, avx2, platform.machine() == "aarch64", True]
    return [name for name, here in zip(KERNELS, present, strict=True) if here]


def search_with(kernel):
    return subprocess.run(
        [sys.executable, "-c", SEARCHES],
        env={**os.environ, "FAISS_TQ_KERNEL": kernel},
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
    )


@pytest.fixture(scope="module")
def default_run():
    run = search_with("")
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


def test_the_default_is_the_fastest_kernel(default_run):
    assert default_run[0] == runnable()[0]


@pytest.mark.parametrize("kernel", runnable())
def test_a_forced_kernel_gives_the_same_bits(kernel, default_run):
    run = search_with(kernel)
    assert run.stdout.split() == [kernel, default_run[1]], run.stderr


@pytest.mark.parametrize("kernel", ["sse2", *(k for k in KERNELS if k not in runnable())])
def test_a_kernel_that_cannot_run_is_refused_by_name(kernel):
    run = search_with(kernel)
    assert run.returncode == 1
    assert f"ImportError: FAISS_TQ_KERNEL={kernel} " in run.stderr
    assert ", ".join(runnable()) in run.stderr
