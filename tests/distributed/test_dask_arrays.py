from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import wait
from test_sharded_index import IDS, D, N, Q, X, template

from faiss_tq.distributed import ShardedIndex, _cluster

ROWS = 250
BLOCKS = N // ROWS


def logged(log, number, value):
    with log.open("a") as file:
        print(number, file=file)
    return value


def source(log):
    def read(block, block_id):
        return logged(log, block_id[0], block)

    return da.from_array(X, chunks=(ROWS, D)).map_blocks(read, meta=X[:0])


def one_ancestor(log):
    whole = dask.delayed(logged)(log, 0, X)
    return da.from_delayed(whole, X.shape, X.dtype).rechunk((ROWS, D)), X


def chain(log):
    rounded = da.rint(source(log))
    return rounded.cumsum(axis=0), np.rint(X).cumsum(axis=0)


def reduction(log):
    x = source(log)
    return x - x.max(axis=0), X - X.max(axis=0)


def assert_holds(client, sharded, rows):
    with ShardedIndex(client, template()) as expected:
        expected.add_with_ids(rows, IDS)
        expected.nprobe = sharded.nprobe = 16
        assert sharded.ntotal == N
        found, wanted = (index.search(Q[:2], N) for index in (sharded, expected))
        np.testing.assert_array_equal(found, wanted)


@pytest.mark.parametrize("make", [one_ancestor, chain, reduction])
def test_shared_ancestor_is_computed_once_to_check_and_once_to_add(client, tmp_path, make):
    lazy, rows = make(tmp_path / "log")
    with ShardedIndex(client, template()) as sharded:
        sharded.add_with_ids(lazy, IDS)
        assert max(Counter((tmp_path / "log").read_text().split()).values()) <= 2
        assert_holds(client, sharded, rows)


def test_ancestor_of_the_ids_is_computed_once(client, tmp_path):
    whole = dask.delayed(logged)(tmp_path / "log", 0, IDS)
    with ShardedIndex(client, template()) as sharded:
        ids = da.from_delayed(whole, IDS.shape, IDS.dtype)
        sharded.add_with_ids(da.from_array(X, chunks=(ROWS, D)), ids)
        assert_holds(client, sharded, X)
    assert (tmp_path / "log").read_text() == "0\n"


def test_vectors_and_ids_from_one_task_stay_paired(client):
    def read_in_any_order(first):
        rows = first + np.random.default_rng().permutation(1000)
        return X[rows], IDS[rows]

    parts = [dask.delayed(read_in_any_order)(first) for first in range(0, N, 1000)]
    x = da.concatenate([da.from_delayed(part[0], (1000, D), X.dtype) for part in parts])
    ids = da.concatenate([da.from_delayed(part[1], (1000,), IDS.dtype) for part in parts])
    with ShardedIndex(client, template()) as sharded:
        sharded.add_with_ids(x, ids)
        np.testing.assert_array_equal(sharded.search(X[::100], 1)[1].ravel(), IDS[::100])


def test_persisted_ids_are_taken(client):
    x, ids = client.persist([da.from_array(each, chunks=1000) + 0 for each in (X, IDS)])
    with ShardedIndex(client, template()) as sharded:
        sharded.add_with_ids(x, ids)
        assert_holds(client, sharded, X)


@pytest.mark.parametrize("form", ["persisted", "from persisted", "p2p", "empty blocks"])
def test_other_forms_of_array_give_the_same_index(client, form):
    lazy = {
        "persisted": lambda: client.persist(da.from_array(X, chunks=(ROWS, D)) + 0),
        "from persisted": lambda: client.persist(da.from_array(-X, chunks=(2500, 8))) * -1,
        "p2p": lambda: da.from_array(X, chunks=(N, 8)).rechunk((ROWS, D), method="p2p"),
        "empty blocks": lambda: da.from_array(X, chunks=((0,) * 5 + (N, 0), D)),
    }[form]()
    with ShardedIndex(client, template()) as sharded:
        sharded.add_with_ids(lazy, IDS)
        assert_holds(client, sharded, X)


@pytest.mark.parametrize("make", [source, lambda log: chain(log)[0]], ids=["plain", "chain"])
def test_workers_hold_a_few_blocks_at_a_time(make_client, tmp_path, monkeypatch, make):
    client, held = make_client(1), []

    def call_each(cluster, work, calls, *graph, real=_cluster.Cluster.call_each):
        if graph:
            wait([rows for _, rows in calls])
            sizes = client.nbytes(summary=False)
            held.append(sum(sizes.get(key, 0) for key, on in client.who_has().items() if on))
        return real(cluster, work, calls, *graph)

    monkeypatch.setattr(_cluster.Cluster, "call_each", call_each)
    with client.as_current(), ShardedIndex(client, template()) as sharded:
        sharded.add_with_ids(make(tmp_path / "log"), IDS)
    assert len(held) == BLOCKS // 2
    assert max(held) < X.nbytes / 2
