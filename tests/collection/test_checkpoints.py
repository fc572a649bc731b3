"""Checkpoints come by themselves, hold nobody up, and keep the folder small."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import faiss
import numpy as np
import pytest
from collection_cases import D, everything, index_files, keys_of, vectors, wait_for

from faiss_tq import Collection
from faiss_tq._collection import checkpoints, database, inspect, log, opening
from faiss_tq._collection.replica import Replica

X = vectors(1000)


def test_a_checkpoint_is_an_ordinary_index_and_replaces_the_last(writer, reader):
    for count in 100, 200:
        writer.upsert(range(count), X[:count])
        writer.checkpoint()
        (name,) = index_files(writer.path)
        assert faiss.read_index(str(writer.path / name)).ntotal == count
        assert keys_of(reader.search(X[count - 1], 1)) == [count - 1]
    maps = [line for line in open("/proc/self/maps") if f"{writer.path}/0" in line]
    assert maps and all(line.rstrip().endswith(name) for line in maps)


def test_the_folder_and_the_replay_stay_bounded_under_turnover(short_runs, folder):
    sizes = []
    for session in range(4):
        with Collection(folder, D) as collection:
            for turn in range(12 * session, 12 * session + 12):
                collection.upsert(range(20 * turn, 20 * turn + 20), vectors(20, turn))
                collection.delete(range(20 * turn - 100, 20 * turn - 80))
            wait_for(lambda: inspect(folder).changes < 32)
        report = inspect(folder)
        assert (report.entries, len(index_files(folder))) == (100, 1)
        sizes.append(report.database_bytes + report.checkpoint_bytes)
    assert max(sizes) < 1.2 * sizes[0]


def test_reads_that_always_overlap_do_not_make_the_wal_grow(folder, monkeypatch):
    monkeypatch.setattr(database, "WAL_BYTES", 2**18)
    done, sizes = threading.Event(), []

    def read_on():
        with closing(database.Database(folder)) as reads:
            older = reads.readers.begin()
            while not done.wait(0.002):
                newer = reads.readers.begin()
                log.read_state(newer)
                reads.readers.give_back(older)
                older = newer
            reads.readers.give_back(older)

    with Collection(folder, D) as collection, ThreadPoolExecutor(1) as pool:
        reading = pool.submit(read_on)
        for key in range(300):
            collection.upsert([key], X[key : key + 1])
            sizes.append((folder / "collection.sqlite-wal").stat().st_size)
        done.set()
        reading.result()
    assert max(sizes) < 2**21


def test_a_load_writes_few_checkpoints_and_ends_with_a_short_replay(short_runs, folder):
    with Collection(folder, D) as collection:
        collection.upsert(range(6000), vectors(6000))
        collection.checkpoint()
        before = index_files(folder)
        collection.upsert(range(6000, 6500), X[:500])
        assert index_files(folder) == before
        wait_for(lambda: index_files(folder) != before)
        wait_for(lambda: inspect(folder).changes == 0)


def test_writes_and_searches_go_on_during_a_checkpoint(short_runs, writer, reader, stalled_save):
    begun, go_on = stalled_save
    writer.upsert(range(100), X[:100], [{"new": False}] * 100)
    assert begun.wait(60)
    for first in range(90, 190, 10):
        writer.upsert(range(first, first + 10), X[500 + first :][:10], [{"new": True}] * 10)
    assert writer.delete(where={"new": False}) == 90
    for collection in writer, reader:
        assert sorted(everything(collection)) == list(range(90, 190))
        assert keys_of(collection.search(X[595], 1, where={"new": True})) == [95]
        assert collection.search(X[95], 1)[0].score < 0.99
    assert index_files(writer.path) == []
    go_on.set()
    writer.checkpoint()
    assert sorted(everything(reader)) == list(range(90, 190))


def test_a_reader_finds_a_long_log_before_it_has_replayed_it(
    short_runs, writer, stalled_save, monkeypatch
):
    writer.upsert(range(100), X[:100])
    assert stalled_save[0].wait(60)
    writer.upsert(range(300), X[300:600])
    apply, go_on = Replica.apply, stalled_save[1]

    def slowly(replica, changes, upkeep):
        assert threading.current_thread() is threading.main_thread() or go_on.wait(60)
        apply(replica, changes, upkeep)

    monkeypatch.setattr(Replica, "apply", slowly)
    monkeypatch.setattr(opening, "_REPLAY_SECONDS", 0)
    with Collection(writer.path, readonly=True) as reader:
        assert [hits[0].key for hits in reader.search(X[300:600], 1)] == list(range(300))
        assert reader._open.follower.backlog > 300
        go_on.set()
        wait_for(lambda: reader._open.follower.backlog == 0)


def test_a_reader_that_loses_the_race_for_a_checkpoint_takes_the_next(writer, reader, monkeypatch):
    writer.upsert(["a"], X[:1])
    writer.checkpoint()
    load = checkpoints.load

    def too_late(*arguments):
        monkeypatch.setattr(checkpoints, "load", load)
        writer.upsert(["b"], X[1:2])
        writer.checkpoint()
        return load(*arguments)

    monkeypatch.setattr(checkpoints, "load", too_late)
    assert sorted(everything(reader)) == ["a", "b"]


def test_a_failing_checkpoint_warns_and_loses_nothing(short_runs, folder, monkeypatch):
    def full(*arguments):
        raise OSError(28, os.strerror(28))

    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="No space left"):
        patch.setattr(checkpoints, "save", full)
        with Collection(folder, D) as collection:
            for first in range(0, 200, 20):
                collection.upsert(range(first, first + 20), X[first : first + 20])
            with pytest.raises(OSError, match="No space left"):
                collection.checkpoint()
    with Collection(folder) as collection:
        assert len(everything(collection)) == 200
    assert inspect(folder).changes == 0


def test_an_interrupted_replay_is_repeated_without_harm(writer, reader, monkeypatch):
    writer.upsert(range(10), X[:10])
    apply = Replica.apply

    def interrupted(replica, changes, upkeep):
        apply(replica, changes._replace(last=replica.change), upkeep)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Replica, "apply", interrupted)
        reader.search(X[0])
    assert sorted(keys_of(reader.search(X[0], 20))) == list(range(10))


def test_a_calibration_lasts_and_reaches_readers(writer, reader):
    writer.upsert(range(1000), X)
    queries = np.abs(vectors(50, seed=1))
    writer.calibrate(queries)
    writer.upsert(["more"], X[:1])
    writer.checkpoint()
    unit = (queries / np.linalg.norm(queries.astype("f8"), axis=1)[:, None]).astype("f4")
    assert unit[7].tobytes() in inspect(writer.path).checkpoint.read_bytes()
    assert reader.health().expected_recall == writer.health().expected_recall
    with pytest.raises(RuntimeError, match="20"):
        writer.calibrate(queries[:3])


def test_checkpoints_on_several_threads_take_turns(writer, reader):
    def write(key):
        writer.upsert([key], X[key : key + 1])
        writer.checkpoint()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(20)))
    assert (len(everything(reader)), inspect(writer.path).changes) == (20, 0)
