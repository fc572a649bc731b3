"""Forks, callbacks that read, and sizes past the limits. What could hang runs in a process."""

import subprocess
import sys
import textwrap

import faiss
import numpy as np
import pytest

import faiss_tq

PRELUDE = """
import ctypes, os, signal, sys, threading, time
import faiss, faiss_tq, numpy as np
signal.alarm(60)
x = np.random.default_rng(0).normal(size=(2000, 16)).astype("float32")
def filled(string):
    index = faiss.index_factory(16, string)
    index.train(x)
    index.add(x)
    return index
def picking(callback):
    return faiss.SearchParametersIVF(nprobe=8, sel=faiss.PyCallbackIDSelector(callback))
def start(work):
    thread = threading.Thread(target=work)
    thread.start()
    return thread
def in_child(work):
    if (pid := os.fork()) == 0:
        signal.alarm(20)
        try:
            print(work(), flush=True)
        except RuntimeError as error:
            print(error, flush=True)
        os._exit(0)
    assert os.waitpid(pid, 0)[1] == 0
"""


def output_of(code, *args):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code), *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize("string", ["IVF8,TQ4s", "IVF8,TQ4s_adaptive", "TQ4s"])
def test_a_child_forgets_the_parents_reader_and_the_writer_behind_it(string):
    code = """
        faiss.omp_set_num_threads(1)
        index, inside, forked = filled(sys.argv[1]), threading.Event(), threading.Event()
        params = picking(lambda i: (inside.set(), forked.wait())[1])
        start(lambda: index.search(x[:1], 1, params=params))
        inside.wait()
        start(lambda: index.add(x[:1]))
        time.sleep(0.2)
        def work():
            index.add(x[:2] + 9)
            return index.ntotal, index.search(x[7:8], 1)[1].item()
        in_child(work)
        forked.set()
    """
    assert output_of(code, string) == "(2002, 7)"


def test_a_child_that_was_forked_during_a_change_raises():
    code = """
        faiss.omp_set_num_threads(1)
        index = faiss.index_factory(16, "IVF500,TQ4s")
        index.cp.niter, index.cp.early_stop_threshold = 10**9, -1
        threading.Thread(target=lambda: index.train(x), daemon=True).start()
        while index.quantizer.ntotal == 0:
            time.sleep(0.001)
        in_child(lambda: index.add(x))
        os._exit(0)
    """
    assert "forked while another thread was changing" in output_of(code)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("string", ["IVF8,TQ4s", "TQ4s"])
def test_a_selector_may_read_while_a_writer_waits(string, threads):
    code = """
        index, inside, seen = filled(sys.argv[1]), threading.Event(), set()
        if "IVF" in sys.argv[1]:
            index.make_direct_map()
        def keep(i):
            if threading.get_ident() not in seen:
                seen.add(threading.get_ident())
                inside.set()
                time.sleep(0.3)
            return bool(index.reconstruct(i)[0] > 0.5)
        writer = start(lambda: (inside.wait(), index.add(-np.abs(x[:1]))))
        faiss.omp_set_num_threads(int(sys.argv[2]))
        params = picking(keep)
        found = index.search(x[:4], 5, params=params)[1]
        writer.join()
        print(index.ntotal, (x[found, 0] > 0).all())
    """
    assert output_of(code, string, threads) == "2001 True"


def test_selectors_may_read_each_others_index_while_writers_wait():
    code = """
        pair, all_inside = [filled("TQ4s"), filled("TQ4s")], threading.Barrier(4)
        def search(own, other):
            waits = [lambda: (all_inside.wait(), time.sleep(0.3))]
            params = picking(lambda i: (waits and waits.pop()(), other.reconstruct(i), True)[2])
            own.search(x[:1], 1, params=params)
        threads = [start(lambda: search(*pair)), start(lambda: search(*pair[::-1]))]
        threads += [start(lambda a=a: (all_inside.wait(), a.add(x[:1]))) for a in pair]
        for thread in threads:
            thread.join()
        print(*(index.ntotal for index in pair))
    """
    assert output_of(code) == "2001 2001"


def test_reset_gives_the_memory_of_held_copies_back():
    code = """
        def megabytes():
            pages = int(open("/proc/self/statm").read().split()[1])
            return pages * os.sysconf("SC_PAGE_SIZE") >> 20
        wide = np.random.default_rng(0).standard_normal((10_000, 512), dtype="float32")
        index = faiss.index_factory(512, "IVF16,TQ4s_adaptive")
        ctypes.CDLL(None).malloc_trim(0)  # What the imports freed would hide the growth.
        empty = megabytes()
        index.add(wide)
        full = megabytes()
        index.reset()
        print(full - empty, megabytes() - empty)
    """
    full, kept = map(int, output_of(code).split())
    assert full > 20 and kept < full / 3


@pytest.mark.parametrize(
    "string",
    ["IVF16777217,TQ4s", "IVF2000000000,TQ4s", "IVF30M,TQ4s_adaptive", "IMI2x15,TQ4"]
    + ["IVF99999999999999999999,TQ4", "IDMap,IVF2000000000_HNSW32,TQ4,RFlat", "IMI2x15,TQ4,RFlat"],
)
def test_too_many_lists_are_refused_by_number(string):
    with pytest.raises(RuntimeError, match="nlist.*from 1 to 16777216"):
        faiss.index_factory(16, string)


def test_the_constructor_has_the_same_limit():
    with pytest.raises(RuntimeError, match="nlist is 16777217"):
        faiss_tq.IndexIVFTQ(faiss.IndexFlatL2(16), 16, 2**24 + 1)


@pytest.mark.parametrize(
    "limit, string, low, high",
    [
        ("loop_limit", "IVF40,TQ4s", 39, 40),
        ("loop_limit", "IVF40,TQ4s_adaptive", 39, 100),
        ("vector_byte_limit", "TQ8", 20_000, 100_000),
        ("vector_byte_limit", "IVF1,TQ8", 20_000, 100_000),
    ],
)
def test_loading_honours_the_limits_of_faiss_and_cloning_has_none(limit, string, low, high):
    x = np.random.default_rng(0).normal(size=(2000, 16)).astype("float32")
    index = faiss.index_factory(16, string)
    index.train(x)
    index.add(x)
    data = faiss.serialize_index(index)
    before = getattr(faiss, f"get_deserialization_{limit}")()
    set_limit = getattr(faiss, f"set_deserialization_{limit}")
    try:
        set_limit(low)
        with pytest.raises(RuntimeError, match=f"deserialization_{limit} of {low}"):
            faiss.deserialize_index(data)
        assert faiss.clone_index(index).ntotal == 2000
        set_limit(high)
        assert faiss.deserialize_index(data).ntotal == 2000
    finally:
        set_limit(before)
