"""Opening, and what upsert, delete and batch store or refuse."""

import datetime
import io
import os
import pickle
import shutil

import numpy as np
import pytest
from collection_cases import D, everything, keys_of, vectors

from faiss_tq import Collection

X = vectors(50)


def test_a_folder_knows_its_own_settings(folder):
    Collection(folder, 8, "l2", "IVFauto,TQ4").close()
    with Collection(folder) as again:
        assert (again.d, again.metric, again.factory) == (8, "l2", "IVFauto,TQ4")
    for name, value in ("d", 9), ("metric", "ip"), ("factory", "IVFauto,TQ8"):
        with pytest.raises(ValueError, match=f"{name} is .*, but the collection"):
            Collection(folder, **{name: value})
    Collection(folder, 8, "l2", "IVFauto,TQ4").close()


@pytest.mark.parametrize(
    "options, error, cause",
    [
        ({}, ValueError, "pass d"),
        ({"d": 8, "readonly": True}, FileNotFoundError, "no collection"),
        ({"d": 0}, ValueError, "d is 0"),
        ({"d": 8.0}, TypeError, "d is 8.0"),
        ({"d": 8, "metric": "dot"}, ValueError, "metric is 'dot'"),
        ({"d": 8, "factory": "IVF10,TQ8"}, ValueError, "adaptive"),
        ({"d": 8, "factory": "L2norm,IVFauto,TQ8"}, ValueError, "cosine"),
        ({"d": 8, "factory": "nonsense"}, ValueError, "factory is 'nonsense'"),
    ],
)
def test_bad_settings_are_named_and_make_no_folder(folder, options, error, cause):
    with pytest.raises(error, match=cause):
        Collection(folder, **options)
    assert not folder.exists()


def test_a_path_stays_text_and_outlasts_a_change_of_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "a b/文?mode=memory#%41'"
    with Collection(name, D) as collection:
        monkeypatch.chdir("/")
        collection.upsert([1], X[:1])
        collection.checkpoint()
    assert len(Collection(tmp_path / name, readonly=True)) == 1


def test_other_files_in_the_folder_are_left_alone(folder):
    folder.mkdir()
    for name in "notes.txt", "my.index":
        (folder / name).write_text("mine")
    with Collection(folder, D) as collection:
        collection.checkpoint()
    assert {"notes.txt", "my.index"} <= set(os.listdir(folder))


def test_keys_come_back_as_they_were_given(writer, reader):
    keys = [1, "1", "1.0", "01", "", "a", "a\0", "a\0b", "A", -(2**63), 2**63 - 1, "é" * 512]
    keys += ["'); DROP TABLE entries; --", '"', "ключ🔑", "?"]
    writer.upsert(keys, X[: len(keys)], [{"n": n} for n in range(len(keys))])
    assert reader.get([*keys, "absent"]) == [*({"n": n} for n in range(len(keys))), None]
    assert [hits[0].key for hits in reader.search(X[: len(keys)], 1)] == keys
    assert all(key in reader for key in keys)
    assert not any(key in reader for key in [2, "2", True, 1.0, None, "\ud800", 2**70])


def test_metadata_comes_back_as_json(writer, reader):
    plain = {"t": "x" * 10**5 + "\0\u2028", "": None, "'\"": [1, 1.0, True, {"a": []}], "n": 3**99}
    from_numpy = {
        "i": np.int8(3),
        "f": np.float32(0.5),
        "b": np.True_,
        "a": np.arange(2),
        "t": (1,),
    }
    writer.upsert(np.arange(3), X[:3], [plain, from_numpy, None])
    converted = {"i": 3, "f": 0.5, "b": True, "a": [0, 1], "t": [1]}
    assert repr(reader.get(range(3))) == repr([plain, converted, {}])


def test_an_upsert_replaces_the_vector_and_all_the_metadata(writer, reader):
    writer.upsert(["a", "b"], X[:2], [{"old": 1}, {}])
    writer.upsert(["a", "c", "a"], X[2:5], [{"new": 1}, {}, {"new": 2}])
    assert everything(reader) == {"a": {"new": 2}, "b": {}, "c": {}}
    assert reader.search(X[4], 1)[0][:2] == ("a", pytest.approx(1))
    assert reader.search(X[0], 1)[0].score < 0.9


def with_value(value):
    x = X[:2].astype("float64")
    x[1] = value
    return x


def nested(depth):
    return {"a": nested(depth - 1)} if depth else {}


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"vectors": with_value(np.nan)}, "key 'b' holds NaN"),
        ({"vectors": with_value(-np.inf)}, "key 'b' holds NaN or infinity"),
        ({"vectors": with_value(1e18)}, "key 'b' has a norm"),
        ({"vectors": with_value(1e300)}, "key 'b' has a norm"),
        ({"vectors": with_value(0)}, "key 'b' is zero"),
        ({"vectors": X[:2, :5]}, "dimension 5"),
        ({"vectors": X[0]}, "a vector a row"),
        ({"vectors": X[:3]}, "2 keys, but 3 vectors"),
        ({"vectors": [[1.0] * D, [1.0]]}, "16 for the key 'a' and 1 for the key 'b'"),
        ({"vectors": X[:2] + 1j}, "real numbers"),
        ({"vectors": X[:2].astype(str)}, "real numbers"),
        ({"keys": "ab"}, "list of keys"),
        ({"keys": {"a", "b"}}, "no order"),
        ({"keys": ["a", 1.5]}, "1.5 is a float"),
        ({"keys": ["a", True]}, "True is a bool"),
        ({"keys": ["a", None]}, "None"),
        ({"keys": ["a", b"b"]}, "bytes"),
        ({"keys": ["a", 2**63]}, "64-bit"),
        ({"keys": ["a", "é" * 513]}, "1,026 bytes"),
        ({"keys": ["a", "\udc80"]}, "surrogate"),
        ({"metadata": {"x": 1, "y": 2}}, "a dict for each key"),
        ({"metadata": [{}]}, "metadata for 1"),
        ({"metadata": [{}, [1]]}, "key 'b' holds a list"),
        ({"metadata": [{}, {"x": [float("nan")]}]}, "key 'b' holds in the field 'x' nan"),
        ({"metadata": [{}, {"x": datetime.date.today()}]}, "field 'x' a date"),
        ({"metadata": [{}, {"x": {1: 2}}]}, "field name 1"),
        ({"metadata": [{}, {"x": "\ud83d"}]}, "surrogate"),
        ({"metadata": [{}, nested(40)]}, "nested"),
    ],
)
def test_bad_input_is_named_and_nothing_of_the_call_is_stored(writer, change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        writer.upsert(**{"keys": ["a", "b"], "vectors": X[:2]} | change)
    assert len(writer) == 0


@pytest.mark.parametrize("metric", ["cosine", "l2", "ip"])
def test_the_index_takes_the_most_extreme_vectors_that_upsert_takes(folder, metric):
    x = vectors(1200)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    x[::3] *= 0.998e18
    x[1::3] *= 1e-40
    with Collection(folder, D, metric) as collection:
        for first in range(0, len(x), 600):
            collection.upsert(range(first, first + 600), x[first : first + 600])
            collection.checkpoint()
    assert Collection(folder, readonly=True).search(x[3], 1)[0].key == 3


def test_delete_takes_keys_a_filter_or_both(writer, reader):
    writer.upsert(range(10), X[:10], [{"odd": n % 2} for n in range(10)])
    assert writer.delete([0, 0, 99, "0"]) == 1
    assert writer.delete([1, 2], where={"odd": 1}) == 1
    assert writer.delete([], where={"odd": 1}) == 0
    assert writer.delete(where={"odd": {"$ne": 1}}) == 4
    assert sorted(everything(reader)) == [3, 5, 7, 9]
    with pytest.raises(ValueError, match="keys or where"):
        writer.delete()
    assert writer.delete(where={}) == 4
    assert (len(reader), reader.search(X[0])) == (0, [])


def test_a_batch_is_seen_by_its_own_thread_and_by_others_only_at_its_end(writer, reader):
    writer.upsert(["a", "b"], X[:2], [{"doc": 1}, {"doc": 2}])
    with writer.batch():
        writer.upsert(["c", "b"], X[2:4], [{"doc": 1}, {"doc": 1}])
        assert keys_of(writer.search(X[3], 1, where={"doc": 1})) == ["b"]
        assert writer.delete(where={"doc": 1}) == 3
        writer.upsert(["d"], X[4:5], [{"doc": 1}])
        assert (everything(writer), len(writer), "a" in writer) == ({"d": {"doc": 1}}, 1, False)
        assert sorted(everything(reader)) == ["a", "b"]
    assert everything(reader) == {"d": {"doc": 1}}


def test_a_batch_that_raises_leaves_no_trace(writer):
    writer.upsert(["a"], X[:1], [{"doc": 1}])
    with pytest.raises(KeyboardInterrupt), writer.batch():
        writer.upsert(["a", "b"], X[1:3], [{"doc": 2}] * 2)
        assert len(writer.search(X[0], where={"doc": 2})) == 2
        raise KeyboardInterrupt
    assert writer.search(X[0], where={"doc": 2}) == []
    assert writer.search(X[0], where={"doc": 1}) == [("a", pytest.approx(1), {"doc": 1})]


def test_an_inner_batch_can_fail_alone(writer, reader):
    with writer.batch():
        writer.upsert(["a"], X[:1])
        with pytest.raises(ValueError), writer.batch():
            writer.upsert(["b"], X[1:2])
            writer.upsert(["c"], [[np.nan] * D])
        writer.upsert(["d"], X[2:3])
        for call in writer.checkpoint, writer.close:
            with pytest.raises(RuntimeError, match="batch"):
                call()
    assert sorted(everything(reader)) == ["a", "d"]


def test_a_second_writer_is_refused_until_the_first_closes_or_is_dropped(folder):
    first = Collection(folder, D)
    with pytest.raises(BlockingIOError, match="another writer"):
        Collection(folder)
    first.close()
    second = Collection(folder)
    second.upsert([1], X[:1])
    del second
    with Collection(folder) as third:
        assert 1 in third


def test_an_open_collection_leaves_alone_another_that_takes_its_place(folder, tmp_path):
    old = Collection(folder, D)
    folder.rename(tmp_path / "old")
    with Collection(folder, D) as new:
        new.upsert([1], X[:1])
        new.checkpoint()
    for call in Collection.checkpoint, len, lambda c: c.upsert([2], X[:1]):
        with pytest.raises(RuntimeError, match="replaced while it was open"):
            call(old)
    del old
    assert keys_of(Collection(folder).search(X[0])) == [1]


def test_a_folder_that_is_made_again_after_a_fork_is_known_for_another(folder):
    for _ in range(8):  # The system does not always give a new file the inode that is free.
        with Collection(folder, D) as writer:
            writer.upsert([1], X[:1])
        reader = Collection(folder, readonly=True)
        if (child := os.fork()) == 0:
            os._exit(0)
        os.waitpid(child, 0)
        shutil.rmtree(folder)
        with Collection(folder, D) as writer:
            writer.upsert([2], X[1:2])
        with reader, pytest.raises(RuntimeError, match="replaced while it was open"):
            reader.search(X[0])


def test_a_reader_and_a_closed_collection_refuse_by_name(writer, reader):
    for write in lambda c: c.upsert([1], X[:1]), lambda c: c.delete([1]), Collection.checkpoint:
        with pytest.raises(io.UnsupportedOperation, match="read-only"):
            write(reader)
    with pytest.raises(TypeError, match="open its path"):
        pickle.dumps(reader)
    writer.close()
    for call in len, lambda c: c.search(X[0]), lambda c: c.delete([1]), Collection.health:
        with pytest.raises(ValueError, match="closed"):
            call(writer)


def test_a_path_that_faiss_cannot_write_to_is_refused(tmp_path):
    with pytest.raises(ValueError, match="not UTF-8"):
        Collection(tmp_path / "caf\udce9", D)
    assert not os.listdir(tmp_path)


def test_without_a_scratch_folder_sqlite_keeps_its_scratch_in_memory(folder, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    with Collection(folder, D) as collection, collection.batch():
        connection = collection._open.database.own_write()
        assert connection.execute("PRAGMA temp_store").fetchone() == (2,)
