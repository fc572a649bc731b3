"""`taper` probes fewer lists for the queries that need fewer."""

import faiss
import numpy as np
import pytest
from codec_cases import L2, both_metrics, gaussian

import faiss_tq

STATS = faiss.cvar.indexIVF_stats
every_index = pytest.mark.parametrize(
    "spelling", ["IVF128,TQ7s", "IVF128_HNSW32,TQ7s", "IVF128,TQ7s_adaptive"]
)


def clumps(n, seed):
    """Unit vectors: half in tight clumps, and half spread between them."""
    x = gaussian(32, 16, 0)[np.arange(n) % 32]
    x += gaussian(n, 16, seed) * np.where(np.arange(n) % 32 < 16, 0.1, 1)[:, None]
    faiss.normalize_L2(x)
    return x


X, QUERIES = clumps(8000, 1), clumps(400, 2)


def filled(spelling, metric=L2):
    index = faiss.index_factory(16, spelling, metric)
    index.train(X)
    index.add(X)
    index.nprobe = 16
    return index


def recall_and_codes(index):
    STATS.reset()
    found = index.search(QUERIES, 10)[1]
    truth = faiss.knn(QUERIES, X, 10)[1]
    return (found[:, :, None] == truth[:, None]).any(axis=2).mean(), STATS.ndis


@both_metrics
@every_index
def test_it_reaches_a_recall_in_fewer_codes(spelling, metric):
    index = filled(spelling, metric)
    index.nprobe = 10
    recall, codes = recall_and_codes(index)
    index.taper = True
    while (tapered := recall_and_codes(index))[0] < recall and index.nprobe < 40:
        index.nprobe += 1
    assert tapered[0] >= recall and tapered[1] < 0.9 * codes


@both_metrics
@every_index
def test_a_query_gets_the_same_alone_and_in_a_batch(spelling, metric):
    index = filled(spelling, metric)
    index.taper = True
    alone = [index.search(query[None], 10)[1][0] for query in QUERIES[:64]]
    np.testing.assert_array_equal(alone, index.search(QUERIES[:64], 10)[1])


def test_it_is_off_by_default_and_acts_alike_however_it_is_given():
    index = filled("IVF128,TQ4s")
    assert not index.taper
    whole = recall_and_codes(index)[1]
    STATS.reset()
    by_call = index.search(QUERIES, 10, params=faiss_tq.SearchParametersIVFTQ(nprobe=16, taper=1))
    assert STATS.ndis < whole
    faiss.ParameterSpace().set_index_parameters(index, "taper=1")
    assert index.taper
    np.testing.assert_array_equal(by_call, index.search(QUERIES, 10))
    with pytest.raises(RuntimeError, match=r"taper is 2.*0 or 1"):
        index.taper = 2


def test_it_leaves_range_search_and_preassigned_lists_whole():
    index = filled("IVF128,TQ4s")
    distances, lists = index.quantizer.search(QUERIES, 16)

    def scanned():
        STATS.reset()
        index.range_search(QUERIES, 0.5)
        index.search_preassigned(QUERIES, 10, lists, distances)
        return STATS.ndis

    whole = scanned()
    index.taper = True
    assert scanned() == whole > 0


@both_metrics
@every_index
def test_awkward_queries_are_answered_as_without_it(spelling, metric):
    index = filled(spelling, metric)
    queries = np.stack([np.full(16, np.nan), np.zeros(16), index.quantizer.reconstruct(3)])
    whole = index.search(queries, 1)[1]
    index.taper = True
    tapered = index.search(queries, 1)[1]
    assert tapered[0] == whole[0] == -1 and tapered[1] >= 0 and tapered[2] == whole[2]
