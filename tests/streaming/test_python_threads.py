"""Python threads search while others add, remove, refresh and save."""

import faulthandler
import threading
from concurrent.futures import ThreadPoolExecutor

import faiss
import numpy as np
import pytest

from tests.streaming.clouds import D, build, cloud, contents

STAYING = 1000
X = np.concatenate([cloud(STAYING), cloud(8000, world=1), cloud(7000, world=2)])
CODES = ["TQ8", "TQ8_adaptive", "TQ8_spill2_adaptive"]


@pytest.fixture(autouse=True)
def end_a_deadlock():
    faulthandler.dump_traceback_later(300, exit=True)
    yield
    faulthandler.cancel_dump_traceback_later()


def during(write, *reads):
    """Repeat each of `reads` on a thread of its own, from before `write` until after it."""
    ready, done = threading.Barrier(len(reads) + 1), threading.Event()

    def repeat(read):
        faiss.omp_set_num_threads(1)
        ready.wait()
        while not done.is_set():
            read()
        read()

    with ThreadPoolExecutor(len(reads)) as pool:
        readers = [pool.submit(repeat, read) for read in reads]
        ready.wait()
        try:
            write()
        finally:
            done.set()
        for reader in readers:
            reader.result()


def check_search(index):
    """The vectors that stay are found once each, and every score is that of its id."""
    queries = X[:STAYING:250]
    scores, found = index.search(queries, 8)
    np.testing.assert_array_equal(found[:, 0], np.arange(0, STAYING, 250))
    assert all(len(set(row)) == 8 for row in found.tolist())
    np.testing.assert_allclose(scores, ((X[found] - queries[:, None]) ** 2).sum(axis=2), atol=0.02)


def slide(index):
    for first in range(STAYING, len(X), 1000):
        index.add_with_ids(X[first : first + 1000], np.arange(first, first + 1000))
        index.remove_ids(np.arange(first, first + 100))


def searchable(code, x):
    index = build(f"IVF16,{code}", x)
    index.nprobe = 10**6
    index.set_direct_map_type(faiss.DirectMap.Hashtable)
    return index


@pytest.mark.parametrize("code", CODES)
def test_searches_are_consistent_during_adds_and_removals(code):
    index = searchable(code, X[:STAYING])

    def reconstruct():
        np.testing.assert_allclose(index.reconstruct_batch(np.arange(99)), X[:99], atol=0.01)
        assert index.health().nlist > 0

    during(lambda: slide(index), lambda: check_search(index), reconstruct)
    assert len(contents(index)[0]) == len(X) - 1500


def test_searches_of_the_flat_index_are_consistent_during_adds_and_removals():
    index = build("TQ8", X[:STAYING])

    def write():
        for first in range(STAYING, 9000, 500):
            index.add(X[first : first + 600])
            index.remove_ids(faiss.IDSelectorRange(first + 500, first + 600))

    during(write, lambda: check_search(index))
    assert index.ntotal == 9000


@pytest.mark.parametrize("spelling", ["IVF16,TQ8", "IVF16,TQ8_adaptive", "IVF16_HNSW8,TQ8"])
def test_searches_are_consistent_across_the_swaps_of_refreshes(spelling):
    index = build(spelling, X[:3000])
    index.nprobe = 10**6

    def write():
        for nlist in (4, 24, 8, 16):
            index.refresh(nlist, source=X)

    during(write, lambda: check_search(index), lambda: check_search(index))


@pytest.mark.parametrize("code", CODES)
def test_a_refresh_lets_searches_through_and_makes_writers_wait(code):
    index = searchable(code, X[:3000])
    with ThreadPoolExecutor(2) as pool:
        writers = []

        def progress(done, total):
            if not writers:
                writers.append(pool.submit(index.add_with_ids, X[3000:3001], np.array([3000])))
            pool.submit(check_search, index).result()
            assert index.ntotal == 3000

        index.refresh(progress=progress)
        writers[0].result()
    np.testing.assert_array_equal(contents(index)[0], np.arange(3001))


@pytest.mark.parametrize("code", CODES)
def test_a_save_during_adds_holds_whole_calls_only(code, tmp_path):
    index, path = searchable(code, X[:STAYING]), str(tmp_path / "index")

    def save_and_load():
        faiss.write_index(index, path)
        loaded = faiss.read_index(path)
        assert (loaded.ntotal - STAYING) % 900 in (0, 100)
        check_search(loaded)

    during(lambda: slide(index), save_and_load, lambda: check_search(index))


@pytest.mark.parametrize("code", CODES)
def test_adds_from_several_threads_all_land(code):
    index = faiss.index_factory(D, f"IVF16,{code}")
    index.train(X[:STAYING])
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda ids: index.add_with_ids(X[ids], ids), np.arange(8000).reshape(40, -1)))
    ids, vectors = contents(index)
    np.testing.assert_array_equal(ids, np.arange(8000))
    np.testing.assert_allclose(vectors, X[:8000], atol=0.02)
