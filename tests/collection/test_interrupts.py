"""Ctrl-C at any moment leaves a write whole or undone, and later writes safe."""

import itertools
import sys
import threading
from contextlib import ExitStack

import pytest
from collection_cases import vectors

X = vectors(4)


def interrupted(call, moment):
    """Raise at one of the places where Python runs signal handlers: as a function begins, and after
    one in C. Returns the exception, or None if the call ended before that moment."""
    moments, error = itertools.count(), KeyboardInterrupt()

    def profile(frame, event, argument):
        if event in ("call", "c_return") and next(moments) == moment:
            raise error

    try:
        sys.setprofile(profile)
        call()
    except KeyboardInterrupt:
        pass
    finally:
        sys.setprofile(None)
    return error if next(moments) > moment else None


def upsert(writer, tag):
    writer.upsert(["a", "b"], X[:2], [{"tag": tag}] * 2)


def batch(writer, tag):
    with writer.batch():
        writer.upsert(["a"], X[:1], [{"tag": tag}])
        writer.upsert(["b"], X[1:2], [{"tag": tag}])


def delete(writer, tag):
    writer.delete(where={"tag": {"$ne": "other"}})


def search(writer, tag):
    writer.search(X[0], where={"tag": {"$ne": "other"}})


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("write", [upsert, batch, delete, search])
def test_later_writes_are_stored(writer, reader, write):
    kept = []  # A notebook keeps an exception too, and with it the frames that it left.
    upsert(writer, -1)
    for moment in itertools.count():
        kept.append(interrupted(lambda: write(writer, moment), moment))  # noqa: B023
        first, second = reader.get(["a", "b"])
        assert first == second
        other = threading.Thread(target=upsert, args=(writer, "thread"), daemon=True)
        other.start()
        other.join(30)
        assert reader.get(["a"]) == [{"tag": "thread"}]
        upsert(writer, -moment)
        assert reader.get(["b"]) == [{"tag": -moment}]
        if kept[-1] is None:
            break
    assert len(kept) > 50
    last = threading.Thread(target=writer.checkpoint, daemon=True)
    last.start()
    last.join(30)
    assert not last.is_alive() and sorted(hit.key for hit in writer.search(X[0])) == ["a", "b"]


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_batch_that_goes_on_keeps_its_other_writes(writer, reader):
    with writer.batch():
        for moment in itertools.count():
            writer.upsert([moment], X[:1])
            error = interrupted(lambda: upsert(writer, moment), moment)  # noqa: B023
            first, second = writer.get(["a", "b"])
            assert first == second
            if error is None:
                break
    assert len(reader) == moment + 3 > 50


def test_an_exit_stack_can_hold_a_batch(writer, reader):
    with ExitStack() as stack:
        stack.enter_context(writer.batch())
        upsert(writer, 1)
        assert len(reader) == 0
    assert len(reader) == 2


def test_an_open_batch_that_is_dropped_is_taken_back(writer, reader):
    block = writer.batch()
    block.__enter__()
    upsert(writer, 1)
    del block
    writer.upsert(["c"], X[:1])
    assert reader.get(["a", "c"]) == [None, {}]
