"""The vectors that an adaptive index holds exactly behave like the rest."""

import faiss
import numpy as np
import pytest

import faiss_tq
from tests.streaming.clouds import IP, METRICS, MOST_HELD, D, build, cloud, contents, shifted

# Too few misfits for an upkeep, whose new lists might fit the later ones.
FITTING, MISFITS = 3000, 150
X = shifted(FITTING, MISFITS)
X[FITTING:] *= 2  # So that they misfit even a list that k-means has left wide.
HELD_IDS = np.arange(FITTING, len(X))
QUERIES = 2 * cloud(30, world=1, seed=1)


@pytest.fixture(params=METRICS)
def index(request):
    """One bit a coordinate, so that only an exact copy can give an exact answer."""
    index = build("IVF30,TQ1_adaptive", X[:FITTING], request.param)
    index.nprobe = 30
    index.set_direct_map_type(faiss.DirectMap.Hashtable)
    index.refresh(30, source=X)  # Releases what is held so far, and starts a new interval.
    index.add(X[FITTING:])
    assert index.health().held == MISFITS
    return index


def assert_exact(index, ids, sel=None, x=X):
    scores, found = index.search(QUERIES, 3, params=faiss.SearchParametersIVF(nprobe=30, sel=sel))
    expected, rows = faiss.knn(QUERIES, x[ids], 3, index.metric_type)
    np.testing.assert_array_equal(found, ids[rows])
    np.testing.assert_allclose(scores, expected, atol=1e-5)


@pytest.mark.parametrize("cascade", [True, False])
@pytest.mark.parametrize("estimator", ["ESTIMATOR_CENTRED", "ESTIMATOR_PLAIN"])
def test_held_vectors_are_scored_exactly(index, estimator, cascade):
    index.cascade, index.estimator = cascade, getattr(faiss_tq, estimator)
    held = faiss.IDSelectorRange(FITTING, len(X))
    assert_exact(index, HELD_IDS, held)


def test_held_vectors_are_reconstructed_exactly(index):
    np.testing.assert_allclose(index.reconstruct_batch(HELD_IDS), X[HELD_IDS], atol=1e-5)


def test_range_search_finds_held_vectors_by_their_exact_scores(index):
    exact = faiss.IndexFlat(D, index.metric_type)
    exact.add(X[HELD_IDS])
    radius = float(exact.search(QUERIES[:1], 6)[0][0, -2:].mean())
    expected = exact.range_search(QUERIES[:1], radius)[2] + FITTING
    found = index.range_search(QUERIES[:1], radius)[2]
    assert set(found[found >= FITTING]) == set(expected) != set()


def test_selectors_filter_held_vectors(index):
    assert_exact(index, HELD_IDS[::3], faiss.IDSelectorBatch(HELD_IDS[::3].copy()))


@pytest.mark.parametrize("selector", [np.array, faiss.IDSelectorBatch])
def test_removing_a_held_vector_frees_its_copy(index, selector):
    assert index.remove_ids(selector(HELD_IDS[:100])) == 100
    assert index.health().held == MISFITS - 100
    assert_exact(index, HELD_IDS[100:], faiss.IDSelectorRange(FITTING, len(X)))


def test_updating_a_held_vector_replaces_its_copy(index):
    x = X.copy()
    x[HELD_IDS[:50]] = cloud(50, world=1, seed=2)
    index.update_vectors(HELD_IDS[:50], x[HELD_IDS[:50]])
    assert index.health().held == MISFITS
    assert_exact(index, HELD_IDS, faiss.IDSelectorRange(FITTING, len(X)), x)


@pytest.mark.parametrize("flags", [0, faiss.IO_FLAG_MMAP, faiss.IO_FLAG_MMAP_IFC])
def test_held_vectors_are_saved(index, tmp_path, flags):
    faiss.write_index(index, str(tmp_path / "index"))
    loaded = faiss.read_index(str(tmp_path / "index"), flags)
    assert loaded.health() == index.health()
    assert_exact(loaded, HELD_IDS, faiss.IDSelectorRange(FITTING, len(X)))


def test_held_vectors_stay_exact_through_an_upkeep(index):
    index.add(cloud(600, seed=3))
    assert index.health().held >= MISFITS
    assert_exact(index, HELD_IDS, faiss.IDSelectorRange(FITTING, len(X)))


def test_refresh_encodes_held_vectors_from_their_copies(index):
    index.refresh()
    assert index.health().held == 0
    errors = ((contents(index)[1] - X) ** 2).sum(axis=1)
    assert 0 < errors[HELD_IDS].mean() / (X[HELD_IDS] ** 2).sum(axis=1).mean() < 0.15


def test_reset_frees_the_copies(index):
    index.reset()
    assert index.health().held == 0


@pytest.mark.parametrize(("d", "code"), [(4, "TQ8"), (32, "TQ4s"), (256, "TQ1")])
def test_the_copies_are_bounded_however_badly_the_stream_fits(d, code):
    index = faiss.index_factory(d, f"IVF20,{code}_adaptive")
    tenth_of_a_million_codes = 100_000 * (index.code_size + 8)
    bound = min(MOST_HELD, tenth_of_a_million_codes // (4 * d))
    held = []
    for world in range(20):
        index.add(cloud(bound // 8, world, d=d) + 3 * world)
        held.append(index.health().held)
    assert bound / 3 < max(held) <= bound


def test_the_papers_codes_do_not_change_which_vectors_are_held():
    x, held = 5 * cloud(6000), []
    for fit_scale in True, False:
        index = faiss_tq.index_factory(D, "IVF30,TQ4s_adaptive", IP)
        index.fit_scale = fit_scale
        index.train(x)
        index.add(x[:250])  # Too few for an upkeep.
        held.append(index.health().held)
    assert held[0] == held[1] < 100


def test_strangers_are_held_where_no_residual_can_be_half_as_large_again():
    def loose_clusters(world, n, d=256):
        centres, rng = faiss.randn((20, d), world), np.random.default_rng(n)
        x = centres[rng.integers(20, size=n)] + 1.7 * rng.normal(size=(n, d))
        return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype("float32")

    index = faiss_tq.index_factory(256, "IVF20,TQ4s_adaptive", IP)
    index.cp.nredo = 3
    index.train(loose_clusters(1, 4000))
    index.add(loose_clusters(1, 100))
    familiar = index.health().held
    index.add(loose_clusters(2, 100))
    assert familiar < 25 and index.health().held == familiar + 100
