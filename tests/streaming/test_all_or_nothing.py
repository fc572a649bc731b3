"""A change that fails or is interrupted is made in full, or not at all."""

import contextlib
import itertools
from functools import partial

import faiss
import numpy as np
import pytest

from tests.storage.storage_cases import run_python
from tests.streaming.clouds import D, build, cloud, contents, ctrl_c_once, error, shifted, state

X = shifted(2000, 18_000)
LAST_READ = len(X) - 1


@pytest.fixture(scope="module", params=["TQ4s", "TQ4s_adaptive", "TQ4s_spill2"])
def original(request):
    index = build(f"IVF16,{request.param}", X, trained_on=2000)
    index.make_direct_map()
    return index, state(index)


@pytest.fixture
def unchanged(original):
    """An index that the test must leave as it found it."""
    index, before = faiss.clone_index(original[0]), original[1]
    yield index
    assert state(index) == before
    np.testing.assert_allclose(index.reconstruct(5), X[5], atol=0.05)


def with_row(value):
    x = X.copy()
    x[LAST_READ] = value
    return x


def partly_shuffled():
    x = X.copy()
    x[::3] = np.random.default_rng(0).permutation(x[::3])
    return x


WRONG_SOURCES = {
    "another order": (lambda: X[::-1], "does not hold the vectors"),
    "other vectors": (lambda: cloud(len(X), world=2), "does not hold the vectors"),
    "a third misplaced": (partly_shuffled, "does not hold the vectors"),
    "not normalised": (lambda: 10 * X, "does not hold the vectors"),
    "too few rows": (lambda: X[:-1], f"none for id {LAST_READ}"),
    "another dimension": (lambda: X[:, 1:], "dimension"),
    "NaN": (lambda: with_row(np.nan), f"id {LAST_READ} holds NaN"),
    "infinity": (lambda: with_row(np.inf), f"id {LAST_READ} holds NaN or infinity"),
    "an empty index": (lambda: faiss.IndexFlatL2(D), "0 rows"),
    "a short answer": (lambda: lambda ids: X[ids[1:]], "vectors for"),
    "a path": (lambda: "vectors.npy", "source is a str"),
}


@pytest.mark.parametrize("wrong", WRONG_SOURCES)
def test_a_wrong_source_is_refused_by_its_cause(unchanged, wrong):
    make, cause = WRONG_SOURCES[wrong]
    with pytest.raises((RuntimeError, TypeError, ValueError), match=cause):
        unchanged.refresh(4, source=make())


def test_an_error_from_the_source_reaches_the_caller(unchanged):
    def source(ids):
        if LAST_READ in ids:
            raise ConnectionError("the store went away")
        return X[ids]

    with pytest.raises(ConnectionError, match="went away"):
        unchanged.refresh(4, source=source)


@pytest.mark.parametrize("at", [0, 1, len(X)])
def test_progress_can_cancel_up_to_the_last_call(unchanged, at):
    def progress(done, total):
        if done >= at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        unchanged.refresh(4, progress=progress)


def test_ctrl_c_stops_a_refresh(unchanged):
    started = []
    with pytest.raises(KeyboardInterrupt), ctrl_c_once(lambda: len(started) > 0):
        unchanged.refresh(100, progress=lambda done, total: started.append(done))


def test_progress_cannot_change_the_index(unchanged):
    with pytest.raises(RuntimeError, match="from inside one of its own calls"):
        unchanged.refresh(progress=lambda done, total: unchanged.add(X[:1]))


@pytest.mark.parametrize(
    ("nlist", "cause"), [(0, "nlist is 0"), (-1, "nlist is -1"), (len(X) + 1, "holds 20000")]
)
def test_an_impossible_nlist_is_refused(unchanged, nlist, cause):
    with pytest.raises((RuntimeError, ValueError), match=cause):
        unchanged.refresh(nlist)


def test_nan_late_in_a_batch_adds_nothing(unchanged):
    with pytest.raises((RuntimeError, ValueError), match=str(LAST_READ)):
        unchanged.add(with_row(np.nan))


@pytest.mark.parametrize(
    ("code", "cause"), [("TQ4s", "not trained"), ("TQ4s_adaptive", "the index holds 0")]
)
def test_a_new_index_has_nothing_to_refresh(code, cause):
    with pytest.raises(RuntimeError, match=cause):
        faiss.index_factory(D, f"IVF16,{code}").refresh()


def test_an_add_whose_refresh_fails_adds_nothing():
    index = build("IVF16,TQ4s,RFlat", X[:2000])
    ivf = faiss.extract_index_ivf(index)
    index.refine_index.reset()
    index.refine_index.add(cloud(2000, world=2))
    ivf.refresh_every, before = 1, state(ivf)
    with pytest.raises(RuntimeError, match="does not hold the vectors"):
        index.add(X[2000:2100])
    assert state(ivf) == before


@pytest.mark.parametrize("kind", ["NoMap", "Array", "Hashtable"])
def test_ctrl_c_takes_back_an_adaptive_add_even_after_upkeep(kind):
    index = build("IVF16,TQ4s_adaptive", X[:2000])
    index.set_direct_map_type(getattr(faiss.DirectMap, kind))
    with pytest.raises(KeyboardInterrupt), ctrl_c_once(lambda: index.ntotal > 6000):
        index.add(X[2000:])
    np.testing.assert_array_equal(contents(index)[0], np.arange(2000))
    assert index.health().held <= 2000
    index.add(X[2000:5000])
    assert error(index, X) < 0.002


def test_ctrl_c_in_an_adaptive_add_spares_older_vectors_with_the_same_ids():
    index = build("IVF16,TQ4s_adaptive", X[:2000])
    index.remove_ids(np.arange(500))
    with pytest.raises(KeyboardInterrupt), ctrl_c_once(lambda: index.ntotal > 6000):
        index.add(X[2000:])  # FAISS numbers these from ntotal, so 1500 to 1999 come twice.
    assert faiss.knn(X[500:2000], contents(index)[1], 1)[0].max() < 0.02


def test_ctrl_c_in_an_adaptive_add_with_ids_keeps_none_of_the_rows():
    index = build("IVF16,TQ4s_adaptive", X[:2000])
    with pytest.raises(KeyboardInterrupt), ctrl_c_once(lambda: index.ntotal > 6000):
        index.add_with_ids(X[2000:], np.arange(2000, len(X)))
    np.testing.assert_array_equal(contents(index)[0], np.arange(2000))
    assert error(index, X) < 0.002


ROWS = ["IVF16,TQ4s_spill2", "IVF16,TQ4s_adaptive", "IVFauto,TQ8"]


def interrupt(call, checks):
    """Presses Ctrl-C after Python or the call has looked for it so many times."""
    seen = itertools.count()
    with contextlib.suppress(KeyboardInterrupt), ctrl_c_once(lambda: next(seen) >= checks):
        call()


@pytest.mark.parametrize("spelling", ["IVF16_HNSW8,TQ4s", "IVF16_HNSW8,TQ4s_spill2"])
def test_the_quantizer_does_not_take_ctrl_c_in_the_middle_of_an_update(spelling):
    index, ids, new = build(spelling, X), np.arange(len(X)), X[::-1].copy()
    index.make_direct_map()
    first = index.reconstruct(0)
    has_begun = ctrl_c_once(lambda: (index.reconstruct(0) != first).any())
    with contextlib.suppress(KeyboardInterrupt), has_begun:
        index.update_vectors(ids, new)
    assert ((index.reconstruct_batch(ids) - new) ** 2).sum(axis=1).max() < 0.05


@pytest.mark.parametrize("spelling", ["IVF16,TQ4s", *ROWS])
def test_ctrl_c_leaves_an_update_whole_or_undone(spelling):
    old, new = X[:6000], cloud(6000, world=2)
    original = build(spelling, old)
    original.make_direct_map()
    for checks in 0, 2, 10:
        index = faiss.clone_index(original)
        interrupt(partial(index.update_vectors, np.arange(6000), new), checks)
        vectors = index.reconstruct_batch(np.arange(6000))
        assert index.ntotal == 6000
        assert min(((vectors - x) ** 2).sum(axis=1).max() for x in (old, new)) < 0.05


@pytest.mark.parametrize("template", ["{}", "IDMap2,{}", "IDMap2,{},RFlat"])
@pytest.mark.parametrize("spelling", ["IVF16,TQ4s", *ROWS])
def test_ctrl_c_leaves_a_removal_whole_or_undone(spelling, template):
    original, ids = faiss.index_factory(D, template.format(spelling)), np.arange(8000) * 3
    faiss.extract_index_ivf(original).set_direct_map_type(faiss.DirectMap.Hashtable)
    original.train(X[:8000])
    original.add_with_ids(X[:8000], ids)
    for checks in 0, 2:
        index, selector = faiss.clone_index(original), faiss.IDSelectorRange(0, 3 * 6000)
        interrupt(partial(index.remove_ids, selector), checks)
        assert index.ntotal == faiss.extract_index_ivf(index).ntotal in (2000, 8000)
        index = faiss.deserialize_index(faiss.serialize_index(index))
        kept = slice(8000 - index.ntotal, 8000)
        assert ((index.reconstruct_batch(ids[kept]) - X[kept]) ** 2).sum(axis=1).max() < 0.05


@pytest.mark.parametrize("base", ["IVF16,TQ2", "IVF16,TQ2_adaptive", "TQ2", "SQ4", "IVF16,SQ4"])
def test_ctrl_c_in_the_refine_index_takes_the_vectors_out_of_the_base_too(base):
    index = build(f"{base},Refine(TQ8)", X[:2000])
    with pytest.raises(KeyboardInterrupt), ctrl_c_once(lambda: index.refine_index.ntotal > 2000):
        index.add(np.tile(X, (2, 1)))
    assert index.ntotal == index.base_index.ntotal == index.refine_index.ntotal == 2000
    index = faiss.deserialize_index(faiss.serialize_index(index))
    index.add(X[2000:2100])
    index.k_factor = 50
    np.testing.assert_array_equal(index.search(X[2000:2100], 1)[1][:, 0], np.arange(2000, 2100))


def test_a_refused_add_spares_what_was_put_into_the_base_directly():
    index = build("IVF16,TQ2,RFlat", X[:2000])
    index.base_index.add(X[2000:2100])
    with pytest.raises(RuntimeError, match="NaN"):
        index.add(with_row(np.nan))
    assert index.base_index.ntotal == 2100


ADD_UNDER_RISING_CAPS = """
    import resource, sys
    from pathlib import Path
    from storage_cases import faiss, load, np, saved, vectors

    faiss.omp_set_num_threads(1)
    x, index = vectors(20_000, d=128), faiss.index_factory(128, sys.argv[1])
    index.train(x[:500])

    def add(rows):
        if "IDMap" in sys.argv[1]:
            return index.add_with_ids(x[rows], np.arange(len(x))[rows] * 7)
        index.add(x[rows])

    add(slice(1000))
    before, failures = index.search(x[:20], 1)[1], 0
    for megabytes in range(1, 200, 2):
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + megabytes * 2**20, -1))
        try:
            add(slice(1000, None))
            break
        except MemoryError:
            failures += 1
        finally:
            resource.setrlimit(resource.RLIMIT_AS, (-1, -1))
        assert index.ntotal == 1000
        assert (load(saved(index)).search(x[:20], 1)[1] == before).all()
    assert failures > 0 and load(saved(index)).ntotal == len(x)
"""


@pytest.mark.parametrize("spelling", ["IVF8,TQ2,RFlat", "IDMap2,L2norm,IVF8,TQ2_spill2,RFlat"])
def test_an_add_that_runs_out_of_memory_in_a_wrapper_adds_nothing(spelling):
    result = run_python(ADD_UNDER_RISING_CAPS, spelling)
    assert result.returncode == 0, result.stderr
