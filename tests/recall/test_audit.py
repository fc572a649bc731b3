"""`audit` tells the recall that real queries get, and `recent_queries` supplies them."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import faiss
import numpy as np
import pytest
from recall_cases import IP, L2, D, build, draw, recall


@pytest.fixture(scope="module")
def data():
    return draw("smooth", 12_000)


@pytest.fixture
def index(data):
    return build("IVFauto,TQ8", data[0])


def rows_of(queries):
    return {row.tobytes() for row in queries}


@pytest.mark.filterwarnings("ignore:recall_target is")
@pytest.mark.parametrize("metric", [L2, IP])
@pytest.mark.parametrize(
    ("spelling", "target"),
    [("IVFauto,TQ8", 0.8), ("IVFauto,TQ3", 0.95), ("IVF100,TQ5", 0), ("IVF100,TQ8_adaptive", 0)],
)
def test_audit_is_within_three_points_of_the_truth(data, spelling, target, metric):
    x, queries = data[0], data[1][:256]
    index = build(spelling, x, metric, target)
    truth = recall(index.search(queries, 10)[1], x, queries, metric)
    assert truth < 93 and 100 * index.audit() == pytest.approx(truth, abs=3)
    assert index.audit(queries) == index.audit()


def test_calibrating_on_the_recent_queries_mends_a_shortfall(data):
    x, like = data
    index, queries = build("IVFauto,TQ8", x), 0.2 * like
    index.calibrate(x[:300] * 10)
    index.search(queries[:500], 10)
    assert index.audit() < 0.92
    index.calibrate(index.recent_queries())
    assert index.audit() >= 0.95
    assert recall(index.search(queries[500:], 10)[1], x, queries[500:]) >= 94


def test_queries_from_before_a_reset_do_not_mislead_it(index, data):
    index.calibrate(data[1])
    index.reset()
    x, queries = data[0] / 10, data[1] / 10
    index.add(x)
    assert index.health().calibrated_on_queries
    assert recall(index.search(queries, 10)[1], x, queries) >= 93


def test_health_says_whether_real_queries_calibrated_it(index, data):
    assert not index.health().calibrated_on_queries
    index.calibrate(data[1][:50])
    assert pickle.loads(pickle.dumps(index)).health().calibrated_on_queries
    index.calibrate()
    assert not index.health().calibrated_on_queries


@pytest.mark.parametrize("spelling", ["IVFauto,TQ8", "IVF50,TQ4"])
def test_health_gives_about_the_bytes_of_the_file(spelling, data):
    index = build(spelling, data[0])
    assert 0.95 < index.health().bytes / len(faiss.serialize_index(index)) < 1.35


def test_recent_queries_are_a_sample_of_the_latest(index, data):
    queries = data[1]
    assert index.recent_queries().shape == (0, D)
    index.search(queries[:30], 1)
    index.range_search(queries[30:40], 1)
    np.testing.assert_array_equal(index.recent_queries(), queries[:40])
    for query in queries[40:, None]:
        index.search(query, 1)
    assert len(rows_of(index.recent_queries()) & rows_of(queries[-530:])) == 256
    assert 100 < len(rows_of(index.recent_queries()) & rows_of(queries[::2])) < 156
    index.search(-queries, 1)
    assert len(rows_of(index.recent_queries()) & rows_of(-queries)) == 256


def test_they_are_as_the_ivf_index_received_them_and_all_usable(data):
    index, queries = build("L2norm,IVFauto,TQ8", data[0], IP), data[1][:50].copy()
    queries[7] = np.nan
    index.search(queries, 10)
    recent = faiss.extract_index_ivf(index).recent_queries()
    np.testing.assert_allclose(np.linalg.norm(recent, axis=1), np.ones(49), rtol=1e-5)


def test_neither_leaves_a_trace(index, data):
    before = faiss.serialize_index(index)
    found = index.search(data[1][:100], 10)[1]
    faiss.cvar.indexIVF_stats.reset()
    index.audit(data[1][100:200])
    assert faiss.cvar.indexIVF_stats.nq == 0 and len(index.recent_queries()) == 100
    np.testing.assert_array_equal(faiss.serialize_index(index), before)
    np.testing.assert_array_equal(index.search(data[1][:100], 10)[1], found)
    assert len(faiss.clone_index(index).recent_queries()) == 0


def test_audit_names_what_it_lacks(index, data):
    index.search(data[1][:5], 10)
    broken = data[1].copy()
    broken[7, 0] = np.inf
    for queries, cause in (
        (None, "at least 20 .* has kept 5"),
        (data[1][:19], "got 19"),
        (data[1][:0], "no queries"),
        (broken, "row 7"),
        (np.zeros((50, 3)), "dimension 3"),
    ):
        with pytest.raises((RuntimeError, ValueError), match=cause):
            index.audit(queries)
    index.reset()
    with pytest.raises(RuntimeError, match="no vectors"):
        index.audit(data[1])


def test_audit_of_fewer_vectors_than_ten_finds_them_all(data):
    assert build("IVFauto,TQ8", data[0][:4]).audit(data[1]) == pytest.approx(1)


def test_audit_works_while_others_search_and_write(data):
    x, queries = data
    index = faiss.index_factory(D, "IVFauto,TQ8")
    index.add_with_ids(x[:6000], np.arange(6000))
    index.search(queries, 10)

    def write():
        for first in range(6000, len(x), 100):
            index.add_with_ids(x[first : first + 100], np.arange(first, first + 100))
            index.remove_ids(np.arange(first - 6000, first - 5950))

    with ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(write), pool.submit(lambda: [index.search(queries, 5) for _ in "abc"])]
        audits = [index.audit() for _ in range(6)]
        for job in jobs:
            job.result()
    assert min(audits) > 0.92


def test_rows_that_take_turns_in_one_call_are_all_sampled(index, data):
    queries = data[0][:1024]
    index.search(queries, 1)
    for kind in range(4):
        assert 50 < len(rows_of(index.recent_queries()) & rows_of(queries[kind::4])) < 78


def test_repeats_of_a_query_count_once_in_a_calibration(index, data):
    queries, other = data[1][:100], faiss.clone_index(index)
    frequent = np.tile(queries[0], (2000, 1))
    with pytest.raises(RuntimeError, match="at least 20 .* repeats aside, got 5"):
        index.calibrate(np.vstack([frequent, queries[:5]]))
    index.calibrate(np.vstack([frequent, queries]))
    other.calibrate(queries)
    np.testing.assert_array_equal(faiss.serialize_index(index), faiss.serialize_index(other))
