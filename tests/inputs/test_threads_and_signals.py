"""The interpreter's lock, FAISS's OpenMP threads and Ctrl-C. Nothing here depends on a duration."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import faiss
import numpy as np
import pytest
from inputs_support import FROZEN, XB, XQ, D, check_scores, every_kind, filled, trained


@pytest.fixture(scope="module")
def many():
    """Far more than a call gets through before it is interrupted."""
    return np.tile(XB, (1000, 1))


@contextmanager
def ctrl_c_once(midway):
    """Another thread presses Ctrl-C when it sees a state that exists only inside the call.

    It can see that only if the call has released the interpreter's lock.
    """
    over = threading.Event()

    def watch():
        while not over.wait(0.001):
            if midway():
                return signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            yield
    finally:
        over.set()
        watcher.join()
        signal.signal(signal.SIGINT, handler)


@every_kind
def test_search_releases_the_gil_and_stops_at_ctrl_c(string, many):
    index, labels = filled(string), np.full((len(many), 1), -2)
    with ctrl_c_once(lambda: labels[0, 0] != -2):
        index.search(many, 1, I=labels)
    assert labels[-1, 0] == -2


def test_a_search_that_makes_its_own_outputs_does_too(many):
    index, stats = filled(FROZEN), faiss.cvar.indexIVF_stats
    stats.reset()
    with ctrl_c_once(lambda: stats.nq > 0):
        index.search(many, 1)
    assert stats.nq < len(many)


@every_kind
def test_add_releases_the_gil_and_is_undone_by_ctrl_c(string, many):
    index = filled(string)
    with ctrl_c_once(lambda: index.ntotal > len(XB) + 2000):
        index.add(many)
    assert index.ntotal == len(XB)
    assert np.array_equal(np.sort(index.search(XQ[:1], len(XB) + 1)[1][0]), np.arange(-1, len(XB)))
    check_scores(index, XQ, XB)


def test_train_releases_the_gil_and_is_undone_by_ctrl_c():
    index = faiss.index_factory(D, FROZEN)
    index.cp.niter, index.cp.nredo, quantizer = 25, 10_000, index.quantizer
    with ctrl_c_once(lambda: quantizer.ntotal > 0):
        index.train(XB)
    assert not index.is_trained and quantizer.ntotal == 0


def threads_started_by(call, count):
    """A new thread has no OpenMP team yet, so the tasks that appear are those of the call."""

    def run():
        faiss.omp_set_num_threads(count)
        before = set(os.listdir("/proc/self/task"))
        call()
        return len(set(os.listdir("/proc/self/task")) - before)

    with ThreadPoolExecutor(1) as fresh:
        return fresh.submit(run).result()


@every_kind
@pytest.mark.parametrize("count", [1, 3])
def test_omp_set_num_threads_reaches_add_and_search(string, count):
    index = trained(string)
    assert threads_started_by(lambda: index.add(XB), count) == count - 1
    assert threads_started_by(lambda: index.search(XQ, 5), count) == count - 1
    check_scores(index, XQ, XB)


def test_the_import_starts_no_thread_and_no_second_openmp():
    """ann-benchmarks forks after the import, which OpenMP threads do not survive."""
    script = """
import os, faiss
def state():
    libraries = {line.split()[-1] for line in open("/proc/self/maps") if "omp" in line}
    return sorted(os.listdir("/proc/self/task")), libraries
before = state()
import faiss_tq
assert state() == before, (before, state())
"""
    subprocess.run([sys.executable, "-c", script], check=True)
