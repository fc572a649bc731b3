"""An adaptive index keeps its partition near that of a rebuild."""

import math

import faiss
import numpy as np
import pytest

import faiss_tq
from tests.streaming.clouds import (
    METRICS,
    D,
    build,
    cloud,
    contents,
    error,
    list_sizes,
    recall,
    recall_within,
    shifted,
    state,
)

X = shifted(8000, 32_000)
NEW, OLD = cloud(300, world=1, seed=1), cloud(300, seed=1)


@pytest.fixture(scope="module", params=METRICS)
def adapted(request):
    """An index that has followed X from its first world into its second, and its rebuild."""
    index = build("IVF90,TQ4s_adaptive", X, request.param, trained_on=8000)
    return index, build(f"IVF{index.nlist},TQ4s", X, request.param)


@pytest.mark.parametrize("queries", [NEW, OLD], ids=["new", "old"])
def test_recall_after_a_shift_is_near_a_rebuilds(adapted, queries):
    index, rebuilt = adapted
    assert recall_within(index, X, queries, 1200) > recall_within(rebuilt, X, queries, 1200) - 0.02


def test_misfits_get_their_cells_before_they_lose_precision(adapted):
    index, rebuilt = adapted
    frozen = build("IVF90,TQ4s", X, index.metric_type, trained_on=8000)
    encoded = ((contents(index)[1] - X) ** 2).sum(axis=1)
    encoded = encoded[encoded > 1e-10]
    assert len(encoded) > len(X) / 2
    assert encoded.mean() < 2 * error(rebuilt, X) < error(frozen, X) / 3


def test_lists_split_to_about_the_root_of_the_size_and_stay_balanced(adapted):
    index, _ = adapted
    sizes = list_sizes(index)
    assert index.nlist == index.quantizer.ntotal == pytest.approx(math.sqrt(len(X)), rel=0.25)
    assert sizes.max() < 3 * sizes.mean()


def test_nprobe_keeps_its_share_of_the_lists(adapted):
    index, _ = adapted
    stats = faiss.cvar.indexIVF_stats
    for nprobe in (1, 9, 90, 1000):
        stats.reset()
        index.search(NEW[:1], 1, params=faiss.SearchParametersIVF(nprobe=nprobe))
        assert stats.nlist == min(math.ceil(nprobe * index.nlist / 90), index.nlist)


def test_recall_at_one_nprobe_does_not_sag_as_the_lists_multiply():
    x, queries = cloud(40_000), cloud(300, seed=1)
    index = build("IVF20,TQ7s_adaptive", x[:1000])
    index.nprobe = 2
    before = recall(index, x[:1000], queries)
    index.add(x[1000:])
    assert index.nlist > 150
    assert recall(index, x, queries) > before - 0.02


def test_the_size_of_the_batches_does_not_change_the_index():
    whole = build("IVF20,TQ4s_adaptive", X[:16_000], trained_on=0)
    parts = faiss.index_factory(D, "IVF20,TQ4s_adaptive")
    for batch in np.array_split(X[:16_000], 161):
        parts.add(batch)
    assert state(parts) == state(whole)


@pytest.mark.parametrize("metric", METRICS)
def test_an_index_that_starts_empty_grows_into_a_rebuilds_recall(metric):
    x, queries = cloud(30_000), cloud(300, seed=1)
    index = faiss.index_factory(D, "IVF100,TQ4s_adaptive", metric)
    assert index.is_trained
    assert (index.search(queries, 3)[1] == -1).all()
    index.add(x)
    rebuilt = build(f"IVF{index.nlist},TQ4s", x, metric)
    assert recall_within(index, x, queries, 900) > recall_within(rebuilt, x, queries, 900) - 0.02


@pytest.mark.parametrize("spelling", ["L2norm,{}", "IDMap,{}", "{},RFlat", "{},Refine(TQ8)"])
def test_no_training_is_needed_inside_wrappers(spelling):
    index = faiss.index_factory(D, spelling.format("IVF10,TQ4s_adaptive"))
    if spelling.startswith("IDMap"):
        index.add_with_ids(X[:500], np.arange(500))
    else:
        index.add(X[:500])
    np.testing.assert_array_equal(index.search(X[:20], 1)[1][:, 0], np.arange(20))


@pytest.mark.parametrize("trained", [False, True])
def test_an_added_vector_is_found_by_the_next_search(trained):
    x = X[7000:23_000]
    index = faiss.index_factory(D, "IVF20,TQ4s_adaptive")
    if trained:
        index.train(X[:1000])
    index.nprobe = 2
    for first in range(0, len(x), 50):
        index.add(x[first : first + 50])
        found = index.search(x[first : first + 50], 3)[1]
        assert (found == np.arange(first, first + 50)[:, None]).any(axis=1).all()


@pytest.mark.parametrize("metric", METRICS)
def test_centroids_follow_their_arrivals_between_reviews(metric):
    x = np.random.default_rng(0).normal(size=(4000, D)).astype("float32")
    x[3000:, 0] += 1
    index = build("IVF64,TQ4s_adaptive", x[:3000], metric)
    index.refresh(source=x)  # The next review of each list is now far off.
    before = index.quantizer.reconstruct_n(0, index.nlist)
    index.add(x[3000:])
    steps = (index.quantizer.reconstruct_n(0, len(before)) - before)[:, 0]
    assert (steps > 0).mean() > 0.8 and steps.mean() < 0.25


def test_a_pile_of_misfits_is_split_before_a_release():
    index = build("IVF90,TQ4s_adaptive", cloud(20_000))
    pile = np.ones(D) + np.random.default_rng(0).normal(size=(5500, D)) / 5
    index.add(pile)
    np.testing.assert_allclose(contents(index)[1][20_000], pile[0], atol=1e-5)  # still held
    assert list_sizes(index).max() < len(pile) / 2


def test_emptied_lists_are_dropped():
    index = build("IVF90,TQ4s_adaptive", X, trained_on=8000)
    before = index.nlist
    index.remove_ids(np.arange(8000))
    assert index.nlist <= before - 20  # The first world had 20 clusters.
    assert list_sizes(index).min() > 0
    np.testing.assert_array_equal(contents(index)[0], np.arange(8000, len(X)))


def test_a_sliding_window_keeps_its_lists_its_size_and_its_recall():
    size = 10_000
    x = np.concatenate([cloud(size, world) for world in range(6)])
    index = build("IVF100,TQ4s_adaptive", x[:size])
    index.set_direct_map_type(faiss.DirectMap.Hashtable)
    for first in range(size, len(x), 500):
        index.add_with_ids(x[first : first + 500], np.arange(first, first + 500))
        assert index.remove_ids(np.arange(first - size, first - size + 500)) == 500
        assert index.nlist < 200  # Small lists stay up to 150, and new cells come in bursts.
    queries, rebuilt = cloud(300, world=5, seed=1), build(f"IVF{index.nlist},TQ4s", x[-size:])
    x[:-size] = 100  # Out of the reach of the exact search.
    expected = recall_within(rebuilt, x[-size:], queries, 500)
    assert recall_within(index, x, queries, 500) > expected - 0.02


def test_a_saved_index_goes_on_exactly_as_the_original():
    index = build("IVF30,TQ4s_adaptive", X[4000:14_321], trained_on=2000)
    copies = faiss.deserialize_index(faiss.serialize_index(index)), faiss.clone_index(index)
    for each in (index, *copies):
        each.add(X[14_321:26_000])
    assert state(copies[0]) == state(copies[1]) == state(index)
    assert copies[0].health() == copies[1].health() == index.health()


def test_upkeep_goes_on_after_a_refresh():
    index = build("IVF50,TQ4s_adaptive", X[:8000])
    index.refresh()
    assert (index.nlist, index.health().held) == (int(math.sqrt(8000)), 0)
    index.add(X[8000:])
    assert index.nlist > 150
    assert recall_within(index, X, NEW, 1200) > 0.9


def test_only_a_flat_quantizer_can_adapt():
    with pytest.raises(RuntimeError, match="flat coarse quantizer"):
        faiss_tq.IndexIVFTQ(faiss.IndexHNSWFlat(D, 8), D, 10, adaptive=True)
