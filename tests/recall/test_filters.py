"""With a target, recall holds among the vectors that pass a selector."""

import faiss
import numpy as np
import pytest
from recall_cases import IP, L2, D, build, draw, recall, scanned

import faiss_tq

N = 30_000


@pytest.fixture(scope="module", params=[L2, IP], ids=["l2", "ip"])
def case(request):
    x, queries = draw("smooth", N)
    return build("IVFauto,TQ8", x, request.param), x, queries[:200]


def bitmap(ids):
    mask = np.zeros(N, bool)
    mask[ids] = True
    return faiss.IDSelectorBitmap(np.packbits(mask, bitorder="little"))


def under(selector):
    params = faiss.SearchParametersIVF(sel=selector)
    params.referenced_objects = [selector]
    return params


def at_random(share):
    return np.flatnonzero(np.random.default_rng(0).random(N) < share)


def check(case, ids, selector):
    index, x, queries = case
    found = index.search(queries, 10, params=under(selector))[1]
    assert np.isin(found, ids).all()
    assert recall(found, x[ids], queries, index.metric_type, ids) >= 94
    alone = [index.search(q[None], 10, params=under(selector))[1] for q in queries[:20]]
    assert np.array_equal(np.vstack(alone), found[:20])


@pytest.mark.parametrize("share", [0.5, 0.1, 0.01, 0.001])
def test_any_share(case, share):
    check(case, at_random(share), bitmap(at_random(share)))


@pytest.mark.parametrize("share", [0.5, 0.1, 0.01])
def test_one_topic_near_some_queries_and_far_from_most(case, share):
    along = case[1] @ case[1][0]
    ids = np.flatnonzero(along > np.quantile(along, 1 - share))
    check(case, ids, bitmap(ids))


@pytest.mark.parametrize("count", [40, 6000])
@pytest.mark.parametrize(
    "make",
    [
        lambda ids: faiss.IDSelectorRange(int(ids[0]), int(ids[-1]) + 1),
        faiss.IDSelectorBatch,
        lambda ids: faiss.IDSelectorArray(np.concatenate([ids, ids[:9], [-5, 10 * N]])),
        lambda ids: faiss.IDSelectorNot(faiss.IDSelectorBatch(np.setdiff1d(np.arange(N), ids))),
    ],
    ids=["range", "batch", "array", "not"],
)
def test_each_kind_of_selector(case, make, count):
    ids = np.arange(777, 777 + count)
    check(case, ids, make(ids))


@pytest.mark.parametrize("count", [1, 127, 128, 200, 1024, 1500])
def test_each_id_of_a_batch_passes_once(case, count):
    index, _, queries = case
    ids = np.random.default_rng(count).choice(N, count, replace=False)
    found = index.search(queries[:1], count + 1, params=under(faiss.IDSelectorBatch(ids)))[1]
    assert sorted(found[0]) == [-1, *sorted(ids)]


@pytest.mark.parametrize("count", [0, 3, 10])
def test_a_row_is_short_only_if_fewer_than_k_pass(case, count):
    index, _, queries = case
    ids = np.arange(count) * 1000
    for selector in bitmap(ids), faiss.IDSelectorOr(bitmap(ids), bitmap([])):
        found = index.search(queries, 10, params=under(selector))[1]
        assert (np.sort(found[:, :count]) == ids).all() and (found[:, count:] == -1).all()


def test_few_are_scored_directly_and_many_are_probed_for(case):
    index, _, queries = case
    few = at_random(0.002)
    assert scanned(index, queries, params=under(bitmap(few))) == len(queries) * len(few)
    assert scanned(index, queries, params=under(bitmap(at_random(0.5)))) < len(queries) * N / 4


def test_a_query_far_from_all_that_pass_gives_up_probing_and_scores_them():
    x, queries = draw("groups", N)
    index = build("IVFauto,TQ8", x)
    along = x @ x[0]
    ids = np.flatnonzero(along > np.quantile(along, 0.95))
    params = under(bitmap(ids))
    near, far = np.split(queries[np.argsort(-queries @ x[0])[np.r_[:4, -4:0]]], 2)
    without_end = faiss.SearchParametersIVF(sel=params.sel, max_lists_num=N)
    assert scanned(index, near, params=params) == scanned(index, near, params=without_end)
    assert scanned(index, far, params=params) < scanned(index, far, params=without_end)
    check((index, x, queries[:200]), ids, params.sel)


def test_a_query_that_is_not_finite_gets_an_empty_row(case):
    index, _, queries = case
    broken = queries[:3].copy()
    broken[1, 0] = np.inf
    found = index.search(broken, 5, params=under(bitmap(at_random(0.002))))[1]
    assert (found >= 0).all(axis=1).tolist() == [True, False, True]


@pytest.mark.parametrize("stride", [1, 10**12], ids=["dense", "sparse"])
def test_a_filter_sees_each_change_of_the_index(stride):
    x, _ = draw("smooth", 6000)
    ids = (np.arange(len(x)) - 2000) * stride
    index = faiss_tq.index_factory(D, "IVFauto,TQ8")
    wanted = ids[[5, 2500, 5500]]
    params = under(faiss.IDSelectorBatch(wanted))

    def passing():
        scores, found = index.search(x[:1], 5, params=params)
        return sorted(found[0, scores[0] < 1e30])

    index.add_with_ids(x[:5000], ids[:5000])
    assert passing() == list(wanted[:2])
    index.add_with_ids(x[5000:], ids[5000:])
    assert passing() == list(wanted)
    index.remove_ids(wanted[:1])
    assert passing() == list(wanted[1:])
    index.add_with_ids(x[:1], wanted[2:])
    assert passing() == [wanted[1], wanted[2], wanted[2]]


def test_a_graph_of_centroids_reaches_a_far_half():
    x, queries = draw("smooth", 8000)
    x[4000:] += 30
    index = build("IVF512_HNSW16,TQ8", x, target=0.95)
    found = index.search(queries, 10, params=under(faiss.IDSelectorRange(4000, 8000)))[1]
    assert recall(found, x[4000:], queries, ids=np.arange(4000, 8000)) >= 94
    assert (index.search(queries[:2], 6000)[1] >= 0).all()


def test_it_holds_under_an_id_map():
    x, queries = draw("smooth", 10_000)
    index = faiss.index_factory(D, "IDMap,IVFauto,TQ8")
    index.add_with_ids(x, np.arange(len(x)) * 3)
    rows = np.arange(0, len(x), 200)
    found = index.search(queries, 10, params=under(faiss.IDSelectorBatch(rows * 3)))[1]
    assert recall(found, x[rows], queries, ids=rows * 3) >= 94


def test_an_array_that_hides_a_few_ids_costs_no_more_than_a_batch(case):
    index, _, queries = case
    ids, costs = at_random(0.01), []
    for kind in faiss.IDSelectorArray, faiss.IDSelectorBatch:
        hidden = kind(ids)
        selector = faiss.IDSelectorNot(hidden)
        check(case, np.setdiff1d(np.arange(N), ids), selector)
        faiss.cvar.indexIVF_stats.reset()
        index.search(queries, 10, params=under(selector))
        costs.append(faiss.cvar.indexIVF_stats.ndis)
    assert costs[0] == costs[1] < len(queries) * N / 2
