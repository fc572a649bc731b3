"""Threads, processes, forks and kills."""

import asyncio
import itertools
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import history
import pytest
from collection_cases import everything, keys_of, run_python, vectors

from faiss_tq._collection import bitmaps, entries, inspect

KILLS = """
    import itertools, mmap, os, random, signal, sys, time, traceback
    import history, numpy as np
    from collection_cases import D, index_files
    from faiss_tq import Collection
    from faiss_tq._collection import inspect, log

    log.run_length = lambda d: 16
    folder = sys.argv[1]
    Collection(folder, D).close()
    shared = np.frombuffer(mmap.mmap(-1, 16), np.int64)
    ACKNOWLEDGED, STOP = 0, 1

    def spawn(work):
        if (child := os.fork()) == 0:
            try:
                work()
                os._exit(0)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
        return child

    def write():
        collection = Collection(folder)
        for n in itertools.count(history.check(collection, shared[ACKNOWLEDGED]) + 1):
            history.write(collection, n)
            shared[ACKNOWLEDGED] = n

    def read(reopen):
        collection, seen = Collection(folder, readonly=True), 0
        while not shared[STOP]:
            if reopen:
                collection = Collection(folder, readonly=True)
            seen = history.check(collection, max(seen, shared[ACKNOWLEDGED]), random.random() < 0.5)
            time.sleep(0.002)
        assert seen > 0

    readers = [spawn(lambda: read(False)), spawn(lambda: read(True))]
    rng = random.Random(0)
    try:
        for _ in range(25):
            goal, writer = shared[ACKNOWLEDGED] + rng.randrange(8), spawn(write)
            while shared[ACKNOWLEDGED] < goal:
                assert os.waitpid(writer, os.WNOHANG) == (0, 0)
                time.sleep(0.001)
            time.sleep(rng.random() / 40)
            os.kill(writer, signal.SIGKILL)
            assert os.waitstatus_to_exitcode(os.waitpid(writer, 0)[1]) == -signal.SIGKILL
            inspect(folder)
    finally:
        shared[STOP] = 1
    assert [os.waitpid(reader, 0)[1] for reader in readers] == [0, 0]
    with Collection(folder) as collection:
        history.check(collection, shared[ACKNOWLEDGED])
    print(*index_files(folder))
"""


def test_kills_lose_no_acknowledged_batch_and_readers_see_none_torn(folder):
    (checkpoint,) = run_python(KILLS, folder).split()
    assert checkpoint >= "000005.index"


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_commit_after_a_quiet_time_shows_in_the_next_search(writer, reader, checkpoint):
    x = vectors(50)
    writer.upsert(range(49), x[:49], [{"n": 0}] * 49)
    writes = [
        (lambda: writer.upsert(["new"], x[49:], [{"n": 1}]), ("new", {"n": 1})),
        (lambda: writer.upsert(["new"], x[49:], [{"n": 2}]), ("new", {"n": 2})),
        (lambda: writer.upsert(["new", 7], [x[0], x[49]]), (7, {})),
    ]
    for write, best in writes:
        for collection in [writer, reader] * 3:
            collection.search(x[49], 3)
        write()
        if checkpoint:
            writer.checkpoint()
        for collection in [writer, reader] * 3:
            hits = collection.search(x[49], 3)
            assert (hits[0].key, hits[0].metadata) == best
            assert keys_of(hits) == keys_of(collection.search(x[48:], 3)[1])


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def test_threads_see_only_whole_batches(short_runs, frequent_switches, writer, reader):
    acknowledged, done = [0], threading.Event()

    def read(collection, filtered):
        seen = set()
        while not done.wait(0.001):
            seen.add(history.check(collection, acknowledged[0], filtered))
        return seen

    with ThreadPoolExecutor(4) as pool:
        kinds = itertools.product([writer, reader], [False, True])
        readers = [pool.submit(read, *kind) for kind in kinds]
        try:
            for n in range(1, 100):
                history.write(writer, n)
                acknowledged[0] = n
        finally:
            done.set()
    assert all(len(each.result()) > 3 for each in readers)


def test_an_open_batch_holds_up_other_threads_writes_but_not_their_reads(writer):
    x = vectors(3)
    writer.upsert(["a"], x[:1], [{"n": 1}])
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(ZeroDivisionError), writer.batch():
            writer.upsert(["b"], x[1:2], [{"n": 1}])
            write = pool.submit(writer.upsert, ["c"], x[2:])
            read = pool.submit(lambda: (len(writer.search(x[0], where={"n": 1})), len(writer)))
            assert read.result(60) == (1, 1)
            assert not write.done()
            raise ZeroDivisionError
        write.result()
    assert sorted(everything(writer)) == ["a", "c"]


def test_other_tasks_neither_see_an_open_batch_nor_fall_into_it(writer):
    x = vectors(2)

    async def other():
        assert "a" not in writer
        for write in lambda: writer.upsert(["b"], x[1:]), writer.checkpoint, writer.close:
            with pytest.raises(RuntimeError, match="do not await"):
                write()

    async def main():
        earlier = asyncio.create_task(other())
        with writer.batch():
            writer.upsert(["a"], x[:1])
            await asyncio.gather(earlier, other(), asyncio.to_thread(asyncio.run, other()))
        await asyncio.to_thread(writer.upsert, ["c"], x[1:])

    asyncio.run(main())
    assert sorted(everything(writer)) == ["a", "c"]


def test_a_batch_may_end_on_another_thread(writer, reader):
    batch = writer.batch()
    batch.__enter__()
    writer.upsert(["a"], vectors(1))
    with ThreadPoolExecutor(1) as pool:
        pool.submit(batch.__exit__, None, None, None).result()
    writer.upsert(["b"], vectors(1))
    assert len(reader) == 2


def test_the_first_filter_on_a_field_holds_up_no_other_and_misses_no_commit(writer, monkeypatch):
    x = vectors(2)
    writer.upsert(["a"], x[:1], [{"old": 1, "new": 1}])
    writer.search(x[0], where={"old": 1})
    scan, begun, go_on = entries.scan, threading.Event(), threading.Event()

    def stalled(connection):
        begun.set()
        assert go_on.wait(20)
        return scan(connection)

    monkeypatch.setattr(entries, "scan", stalled)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(writer.search, x[0], where={"new": 1})
        assert begun.wait(20)
        writer.upsert(["a", "b"], x, [{"new": 2}, {"old": 1, "new": 1}])
        assert keys_of(writer.search(x[0], where={"old": 1})) == ["b"]
        go_on.set()
        assert keys_of(first.result()) == ["b"]


def test_no_write_is_acknowledged_into_a_wal_that_is_gone(writer):
    writer.upsert(["a"], vectors(1))
    (writer.path / "collection.sqlite").read_bytes()  # This drops SQLite's locks.
    select = (
        "import sqlite3, sys; c = sqlite3.connect(sys.argv[1]); c.execute('SELECT * FROM state')"
    )
    run_python(f"{select}.fetchall(); c.close()", writer.path / "collection.sqlite")
    with pytest.raises(RuntimeError, match="wal was removed"):
        writer.upsert(["b"], vectors(1))
    with pytest.warns(RuntimeWarning, match="wal was removed"):
        writer.close()
    assert inspect(writer.path).entries == 1


FORKS = """
    import os, sys
    import history, pytest
    from collection_cases import D
    from faiss_tq import Collection

    writer = Collection(sys.argv[1], D)
    reader = Collection(sys.argv[1], readonly=True)
    history.write(writer, 1)
    history.check(reader, 1, filtered=True)

    with writer.batch():
        history.write(writer, 2)
        if os.fork() == 0:
            with pytest.raises(RuntimeError, match="forked during a write"):
                len(reader)
            os._exit(0)
        assert os.wait()[1] == 0
    history.check(reader, 2)

    (ready, tell_ready), (go, tell_go) = os.pipe(), os.pipe()
    if os.fork() == 0:
        os.close(tell_go)
        history.check(reader, 2)
        with pytest.raises(OSError, match="forked"):
            writer.delete([1])
        os.write(tell_ready, b".")
        os.read(go, 1)
        for collection in reader, writer:
            history.check(collection, 4, filtered=True)
        sys.exit()
    os.close(tell_ready)
    os.read(ready, 1)
    history.write(writer, 3)
    with pytest.raises(BlockingIOError):
        Collection(sys.argv[1])
    reader.close()
    writer.close()
    with Collection(sys.argv[1]) as writer:
        writer.checkpoint()
        history.write(writer, 4)
    os.write(tell_go, b".")
    assert os.wait()[1] == 0
"""


def test_a_forked_child_reads_on_and_neither_writes_nor_keeps_the_lock(folder):
    run_python(FORKS, folder)


EXIT = """
    import sys
    from collection_cases import D, vectors
    from faiss_tq import Collection

    collection = Collection(sys.argv[1], D)
    collection.upsert(range(10_000), vectors(10_000))
    if sys.argv[2:]:
        unfinished = collection.batch()
        unfinished.__enter__()
        collection.delete(where={})
"""


def test_a_program_may_end_in_the_middle_of_a_checkpoint_and_a_batch(folder):
    run_python(EXIT, folder, "in a batch")
    assert inspect(folder).entries == 10_000


def test_a_program_that_never_closes_its_collection_still_leaves_a_short_log(folder):
    run_python(EXIT, folder)
    assert inspect(folder).changes < 4096


READ_ONLY = """
    import os, shutil, tempfile
    from pathlib import Path
    import history, pytest
    from collection_cases import D
    from faiss_tq import Collection
    from faiss_tq._collection import inspect

    def without_rights(folder, work):
        for path in folder, *folder.iterdir():
            path.chmod(0o555)
        if os.getuid() == 0:  # Permissions do not bind root.
            os.seteuid(65534)
        try:
            return work()
        finally:
            os.seteuid(os.getuid())
            for path in folder, *folder.iterdir():
                path.chmod(0o755)

    def read(folder):
        inspect(folder)
        with pytest.raises(PermissionError):
            with Collection(folder) as writer:
                writer.delete(["clock"])
        reader = Collection(folder, readonly=True)
        history.check(reader, 2)
        return reader

    # TMPDIR may be closed to other users.
    with tempfile.TemporaryDirectory(dir="/tmp") as parent:
        os.chmod(parent, 0o755)
        folder, copy = Path(parent, "folder"), Path(parent, "copy")
        with Collection(folder, D) as writer:
            history.write(writer, 1)
            writer.checkpoint()
            history.write(writer, 2)
            inspect(folder)
        shutil.copytree(folder, copy, ignore=shutil.ignore_patterns("*-wal", "*-shm"))
        without_rights(folder, lambda: read(folder)).close()
        reader = without_rights(copy, lambda: read(copy))
        with Collection(copy) as writer:
            history.write(writer, 3)
        history.check(reader, 3)
"""


def test_a_folder_that_may_not_be_written_can_be_read():
    run_python(READ_ONLY)


def test_a_filter_in_a_batch_does_not_hold_up_other_threads_filters(writer, monkeypatch):
    writer.upsert(["a"], vectors(1), [{"n": 1}])
    overrule, found = bitmaps._BatchColumns.overrule, []

    def search_meanwhile(*arguments):
        query = vectors(1)[0]
        other = threading.Thread(target=lambda: found.extend(writer.search(query, where={"n": 1})))
        other.start()
        other.join(30)
        assert [hit.key for hit in found] == ["a"]
        overrule(*arguments)

    monkeypatch.setattr(bitmaps._BatchColumns, "overrule", search_meanwhile)
    with writer.batch():
        writer.upsert(["b"], vectors(1), [{"n": 1}])
        assert writer.delete(where={"n": 1}) == 2
    assert found
