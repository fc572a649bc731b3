from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask.array as da
import faiss
import numpy as np
import pytest
from distributed import Event, get_worker
from test_sharded_index import IDS, D, N, Q, X, filled, template

from faiss_tq.distributed import ShardedIndex, _cluster, _pauses, _worker


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(_pauses, "_PATIENCE_SECONDS", 0.2)
    monkeypatch.setattr(_cluster, "_POLL_SECONDS", 0.02)


def set_threshold(fraction, dask_worker):
    """Move the share of its memory_limit at which a worker pauses, and have it look at once."""
    manager = dask_worker.memory_manager
    manager.memory_pause_fraction = fraction
    manager._maybe_pause_or_unpause(dask_worker, dask_worker.monitor.get_process_memory())


def set_paused(client, workers, paused):
    client.run(set_threshold, 1e-9 if paused else 1e9, workers=workers)
    while any((w in client.sync(client.scheduler.ncores_running)) == paused for w in workers):
        pass


@contextmanager
def paused(client, *workers):
    set_paused(client, workers, True)
    try:
        yield
    finally:
        set_paused(client, workers, False)


@pytest.fixture
def workers(client):
    """The workers in the order of their shards. All run again after the test."""
    addresses = sorted(client.nthreads())
    yield addresses
    set_paused(client, addresses, False)


def pause_after_the_first_look(sharded, monkeypatch, worker):
    """Pause a worker when the next call has just found it running."""
    cluster = sharded._cluster

    def check():
        monkeypatch.setattr(cluster, "check", real_check)
        running = real_check()
        set_paused(cluster.client, [worker], True)
        return running

    real_check = cluster.check
    monkeypatch.setattr(cluster, "check", check)


def refusal(worker):
    return pytest.raises(RuntimeError, match=f"paused .*{worker}.* memory_limit.* save, close and")


@pytest.mark.parametrize("count", [1, 2])
def test_data_can_be_rescued_from_paused_workers(client, workers, tmp_path, count):
    sharded = filled(client)
    keys, expected = {shard.key for shard in sharded._cluster.shards}, sharded.search(Q, 10)
    with paused(client, *workers[:count]):
        np.testing.assert_array_equal(sharded.search(Q, 10), expected)
        assert sharded.remove_ids(IDS[:1000]) == 1000
        assert sharded.ntotal == N - 1000
        sharded.save(tmp_path)
        sharded.close()
        assert not keys & _worker._shards.keys()
    with ShardedIndex.load(client, tmp_path) as loaded:
        assert loaded.ntotal == N - 1000


@pytest.mark.parametrize("name", ["add", "lazy add", "refresh", "gather", "load"])
def test_call_that_needs_memory_is_refused_and_changes_nothing(client, workers, tmp_path, name):
    with filled(client) as sharded:
        sharded.save(tmp_path)
        expected = sharded.search(Q, 10)
        call = {
            "add": lambda: sharded.add_with_ids(X, IDS),
            "lazy add": lambda: sharded.add_with_ids(da.from_array(X, chunks=(500, D)), IDS),
            "refresh": lambda: sharded.refresh(nlist=8),
            "gather": sharded.gather,
            "load": lambda: ShardedIndex.load(client, tmp_path),
        }[name]
        with paused(client, workers[1]), refusal(workers[1]):
            call()
        assert sharded.ntotal == N
        np.testing.assert_array_equal(sharded.search(Q, 10), expected)


def test_adaptive_shards_refuse_a_refresh_together(client, workers):
    with ShardedIndex(client, faiss.index_factory(D, "IVF16,TQ4s_adaptive")) as sharded:
        sharded.add_with_ids(X, IDS)
        expected = sharded.search(Q, 10)
        with paused(client, workers[1]), refusal(workers[1]):
            sharded.refresh(nlist=4)
        np.testing.assert_array_equal(sharded.search(Q, 10), expected)


def test_removal_ends_and_counts_once_if_a_worker_pauses_under_it(client, workers, monkeypatch):
    with filled(client) as sharded:
        pause_after_the_first_look(sharded, monkeypatch, workers[0])
        assert sharded.remove_ids(IDS[:1000]) == 1000
        set_paused(client, workers, False)
        sharded.add_with_ids(X[:1000], IDS[:1000])
        assert sharded.ntotal == N


def test_add_that_a_pause_ends_does_not_go_on_later(client, workers, monkeypatch):
    with ShardedIndex(client, template()) as sharded:
        pause_after_the_first_look(sharded, monkeypatch, workers[0])
        with refusal(workers[0]):
            sharded._add_local(X, IDS, [0, 0])
        set_paused(client, workers, False)
        assert sharded._cluster.call(_worker.size) == [0, N // 2]


def test_work_that_has_started_is_not_run_again_when_its_worker_pauses(
    client, workers, monkeypatch, tmp_path
):
    def withdraw(*args, dask_worker, real=_worker.withdraw):
        answer = real(*args, dask_worker)
        (tmp_path / "asked").touch()
        return answer

    def work(key):
        with (tmp_path / "runs").open("a") as runs:
            runs.write("x")
        worker = get_worker()
        worker.loop.add_callback(set_threshold, 1e-9, worker)
        while not (tmp_path / "asked").exists():
            pass
        return 7

    monkeypatch.setattr(_worker, "withdraw", withdraw)
    with ShardedIndex(client, template(), shards=1) as sharded:
        assert sharded._cluster.call(work) == [7]
    assert (tmp_path / "runs").read_text() == "x"


def test_add_waits_out_a_short_pause(client, workers, monkeypatch):
    def resume(watch, running):
        set_paused(client, workers, False)

    with ShardedIndex(client, template()) as sharded:
        monkeypatch.setattr(_pauses.PauseWatch, "error", resume)
        set_paused(client, workers, True)
        sharded.add_with_ids(X, IDS)
        assert sharded.ntotal == N


@pytest.mark.parametrize("stage", ["checking", "adding"])
def test_lazy_add_raises_if_all_workers_pause_under_it(client, workers, tmp_path, stage):
    reached, go_on = (Event(f"{name}-{stage}", client) for name in ("reached", "go on"))

    def stop_once(block, block_id):
        if block_id[0] == 5:
            with (tmp_path / "passes").open("a") as passes:
                passes.write("x")
            if (tmp_path / "passes").read_text() == {"checking": "x", "adding": "xx"}[stage]:
                Event(f"reached-{stage}").set()
                Event(f"go on-{stage}").wait()
        return block

    lazy = da.from_array(X, chunks=(500, D)).map_blocks(stop_once, meta=X[:0])
    with ShardedIndex(client, template()) as sharded, ThreadPoolExecutor(1) as pool:
        adding = pool.submit(sharded.add_with_ids, lazy, IDS)
        reached.wait()
        with paused(client, *workers):
            go_on.set()
            with pytest.raises(RuntimeError, match="Dask has paused tcp://"):
                adding.result()
            added = sharded.ntotal
        assert added == 0 if stage == "checking" else 0 < added < N
        assert sharded.ntotal == added


def test_paused_worker_without_a_shard_does_not_stop_an_add(client, workers):
    with ShardedIndex(client, template(), shards=1) as sharded, paused(client, workers[1]):
        sharded.add_with_ids(da.from_array(X, chunks=(1500, D)), IDS)
        assert sharded.ntotal == N


def test_paused_worker_without_a_shard_is_named_if_it_holds_up_the_array(client, workers):
    def pause_own_worker():
        Event("started").set()
        Event("gate").wait()
        worker = get_worker()
        worker.loop.add_callback(set_threshold, 1e-9, worker)

    # The second task is already on the worker when the first one pauses it.
    first = client.submit(pause_own_worker, workers=workers[1:])
    Event("started", client).wait()
    block = client.submit(np.copy, X, workers=workers[1:])
    while block.key not in client.processing()[workers[1]]:
        pass
    Event("gate", client).set()
    first.result()
    with ShardedIndex(client, template(), shards=1) as sharded, refusal(workers[1]):
        sharded.add_with_ids(da.from_delayed(block, X.shape, X.dtype), IDS)
