"""A refresh or an add that fails leaves the index as it was."""

import faiss
import numpy as np
import pytest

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
