"""In whatever order the vectors come, an adaptive index stays as good as a rebuild."""

import faiss
import numpy as np
import pytest
from faiss.contrib.inspect_tools import get_invlist

from tests.streaming.clouds import IP, L2, METRICS, D, build, cloud, contents, recall


def groups(rng, sizes, width, d=D):
    """Round groups, one after another. Their centres are standard normal."""
    centres = np.repeat(rng.normal(size=(len(sizes), d)), sizes, axis=0)
    return (centres + width * rng.normal(size=centres.shape)).astype(np.float32)


def unit(x):
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def rebuild(index, x, code="TQ4s"):
    """A frozen index with as many lists, trained with all of `x` in hand."""
    return build(f"IVF{index.nlist},{code}", x, index.metric_type)


def errors(index, x):
    """The squared error of each vector, where `x` has them in the order of their ids."""
    return ((contents(index)[1] - x).astype(np.float64) ** 2).sum(axis=1)


def with_ids(spelling, metric=L2, trained_on=None):
    index = faiss.index_factory(D, spelling, metric)
    if trained_on is not None:
        index.train(trained_on)
    index.set_direct_map_type(faiss.DirectMap.Hashtable)
    return index


def test_small_early_groups_outlast_much_unrelated_data():
    rng = np.random.default_rng(1)
    early = groups(rng, [66] * 16, 0.1)
    queries, early = early[::11], np.delete(early, np.s_[::11], axis=0)
    x = np.concatenate([early, groups(rng, [6000] * 10, 0.3)])
    index = build("IVF40,TQ4s_adaptive", x, trained_on=0)
    rebuilt = rebuild(index, x)
    own, wanted = (errors(each, x)[: len(early)].mean() for each in (index, rebuilt))
    assert 0 < own <= 1.1 * wanted
    own, wanted = (recall(each, x, queries, nprobe=each.nlist) for each in (index, rebuilt))
    assert own >= max(wanted - 0.01, 0.9)


@pytest.mark.parametrize("seed", range(2))
def test_a_list_of_unrelated_groups_does_not_swallow_a_new_one(seed):
    rng = np.random.default_rng(seed)
    x = np.concatenate([groups(rng, [20] * 200, 0.1, d=64), groups(rng, [6000] * 12, 0.3, d=64)])
    index = build("IVF32,TQ4s_adaptive", x, trained_on=0)
    own, wanted = (errors(each, x)[len(x) // 2 :].mean() for each in (index, rebuild(index, x)))
    assert own <= 1.1 * wanted


@pytest.mark.parametrize("metric", METRICS)
def test_chunks_that_arrive_by_document_do_not_pile_up(metric):
    x = unit(groups(np.random.default_rng(2), [80] * 400, 0.3, d=64))
    index = build("IVF100,TQ4s_adaptive", x, metric, trained_on=0)
    index.nprobe, queries, stats = 1, x[::97], faiss.cvar.indexIVF_stats
    stats.reset()
    index.search(queries, 10)
    assert stats.ndis < 0.05 * len(x) * len(queries)


def test_one_update_of_the_whole_corpus_is_as_good_as_many_small_ones():
    n = 36_000
    before, after, queries = cloud(n), cloud(n, world=1), cloud(300, world=1, seed=1)
    outcomes = []
    for calls in (1, 60):
        index = with_ids("IVF60,TQ4s_adaptive", trained_on=before[:3000])
        index.add_with_ids(before, np.arange(n))
        for ids in np.split(np.arange(n), calls):
            index.update_vectors(ids, after[ids])
        found = recall(index, after, queries, nprobe=index.nlist)
        outcomes.append((found, errors(index, after).mean(), index.health().imbalance))
    whole, parts = outcomes
    assert whole[0] >= parts[0] - 0.01
    assert whole[1] <= 1.1 * parts[1]
    assert whole[2] <= 1.1 * parts[2]


@pytest.mark.parametrize("metric", METRICS)
def test_a_stored_vector_finds_itself_at_nprobe_1(metric):
    x = np.concatenate([cloud(8000, world) for world in range(4)])
    index = build("IVF100,TQ4s_adaptive", x, metric, trained_on=8000)
    index.nprobe, ids = 1, np.arange(0, len(x), 8)
    found = index.search(x[ids], 10)[1]
    assert (found != ids[:, None]).all(axis=1).mean() <= 0.005


@pytest.mark.parametrize(("code", "metric"), [("TQ4s", L2), ("TQ3", IP), ("TQ8_spill2", L2)])
def test_a_vector_is_encoded_once_however_often_it_moves(code, metric):
    """Its reconstruction changes only when its exact copy, if it has one, is let go."""
    rng = np.random.default_rng(3)
    x = np.concatenate([cloud(6000, world) for world in range(5)])
    index = with_ids(f"IVF12,{code}_adaptive", metric, x[:1000])
    ids, known = np.arange(0), np.full_like(x, np.nan)
    for arrivals in np.split(np.arange(len(x)), 15):
        index.add_with_ids(x[arrivals], arrivals)
        leaving = rng.choice(ids, len(ids) // 20, replace=False)
        assert index.remove_ids(leaving) == len(leaving)
        ids = np.setdiff1d(np.append(ids, arrivals), leaving)
        now, encoded = index.reconstruct_batch(ids), ~np.isnan(known[ids, 0])
        np.testing.assert_array_equal(now[encoded], known[ids[encoded]])
        inexact = np.linalg.norm(now - x[ids], axis=1) > 1e-5
        known[ids[inexact]] = now[inexact]
    assert index.nlist > 100 and encoded.mean() > 0.5


@pytest.mark.parametrize("metric", METRICS)
def test_faiss_sees_each_code_against_the_anchor_of_its_list(metric):
    """So a vector that has moved comes out encoded twice, while the index keeps its first code."""
    x, query = cloud(6000), cloud(1, seed=1)
    index = build("IVF4,TQ4s_adaptive", x, metric, trained_on=500)
    index.nprobe = index.nlist
    before, lists = faiss.serialize_index(index), index.invlists
    scanner = index.get_InvertedListScanner(False, None, None)
    scanner.this.own(True)
    scanner.set_query(faiss.swig_ptr(query))
    generic = np.empty(len(x))
    for list_no in range(index.nlist):
        scanner.set_list(list_no, 0)
        for i, code in zip(*get_invlist(lists, list_no), strict=True):
            generic[i] = scanner.distance_to_code(faiss.swig_ptr(code))
    (scores,), (ids,) = index.search(query, len(x))
    exact = ((x - query) ** 2).sum(axis=1) if metric == L2 else x @ query[0]
    once, twice = (((each - exact[ids]) ** 2).mean() for each in (scores, generic[ids]))
    assert 1.1 * once < twice < 3 * once
    np.testing.assert_array_equal(faiss.serialize_index(index), before)


@pytest.mark.parametrize("code", ["TQ4s", "TQ4s_spill2"])
def test_the_size_stays_flat_over_twenty_turns_of_a_window(code):
    size, step = 4000, 500
    index = with_ids(f"IVF40,{code}_adaptive", trained_on=cloud(size))
    index.add_with_ids(cloud(size), np.arange(size))
    sizes = []
    for turn in range(1, 21):
        x = cloud(size, world=turn)
        for first in range(0, size, step):
            ids = turn * size + np.arange(first, first + step)
            index.add_with_ids(x[first : first + step], ids)
            assert index.remove_ids(ids - size) == step
            # Exact copies come and go in waves, and have a bound of their own.
            sizes.append(len(faiss.serialize_index(index)) - index.health().held * (8 + 4 * D))
    early, late = np.split(np.array(sizes)[4 * size // step :], 2)
    assert late.mean() <= 1.03 * early.mean()
    assert late.max() <= 1.1 * early.max()


def drawn_stream(rng, n):
    """Groups of drawn sizes and widths, in a drawn order and unit of length."""
    shares = rng.lognormal(sigma=rng.uniform(0, 1.5), size=int(2 ** rng.uniform(2, 9)))
    x = groups(rng, rng.multinomial(n, shares / shares.sum()), rng.uniform(0.1, 0.8))
    order = rng.choice(["by group", "overlapping", "shuffled", "along an axis"])
    keys = {
        "by group": np.arange(n),
        "overlapping": np.arange(n) + rng.normal(scale=n / 10, size=n),
        "shuffled": rng.random(n),
        "along an axis": x[:, 0],
    }
    x = x[np.argsort(keys[order])]
    return (unit(x) if rng.random() < 0.5 else x) * np.float32(10 ** rng.uniform(-3, 3))


def play(seed, n=30_000):
    """Return an index that has taken a drawn stream, its code, and its vectors, oldest first."""
    rng = np.random.default_rng([4, seed])
    metric, code = METRICS[seed % 2], ["TQ4s", "TQ4s_spill2"][seed // 2 % 2]
    x, batch = drawn_stream(rng, n), int(2 ** rng.uniform(6, 13))
    updated, removed = rng.choice([0, 0.1, 0.25], size=2)
    oldest_leave, sample = rng.random() < 0.5, x[:2000] if rng.random() < 0.5 else None
    index = with_ids(f"IVF{rng.integers(8, 50)},{code}_adaptive", metric, sample)
    ids, rows = (
        np.arange(0),
        np.arange(n),
    )  # The live ids, and the row of x that each id stands for.
    for arrivals in np.split(np.arange(n), range(batch, n, batch)):
        updates, additions = np.split(arrivals, [min(int(updated * len(arrivals)), len(ids))])
        changed = rng.choice(ids, len(updates), replace=False)
        index.update_vectors(changed, x[updates])
        rows[changed] = updates
        index.add_with_ids(x[additions], additions)
        ids, count = np.append(ids, additions), int(removed * len(additions))
        leaving = np.arange(count) if oldest_leave else rng.choice(len(ids), count, replace=False)
        assert index.remove_ids(ids[leaving]) == count
        ids = np.delete(ids, leaving)
    np.testing.assert_array_equal(contents(index)[0], ids)
    ids = ids[np.argsort(rows[ids])]
    return index, code, ids, x[rows[ids]]


def against_a_rebuild(seed):
    """The ratios of the error of all vectors, of that of the oldest tenth, and of the imbalance."""
    index, code, ids, x = play(seed)
    rebuilt = rebuild(index, x, code)
    own, wanted = ((index.reconstruct_batch(ids) - x) ** 2).sum(axis=1), errors(rebuilt, x)
    oldest = slice(len(x) // 10)
    return (
        own.mean() / wanted.mean(),
        own[oldest].mean() / wanted[oldest].mean(),
        index.health().imbalance / rebuilt.health().imbalance,
    )


@pytest.mark.parametrize("seed", range(16))
def test_a_drawn_stream_ends_near_its_rebuild(seed):
    error, error_of_the_oldest, imbalance = against_a_rebuild(seed)
    assert error <= 1.1
    assert error_of_the_oldest <= 1.1
    assert imbalance <= 1.25
