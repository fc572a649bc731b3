"""Counts, dimensions and widths at their edges."""

import faiss
import numpy as np
import pytest
from inputs_support import (
    ADAPTIVE,
    FLAT,
    FROZEN,
    IP,
    L2,
    XB,
    XQ,
    D,
    both_metrics,
    check_same,
    check_scores,
    every_kind,
    exact_scores,
    filled,
    ivf_kinds,
    trained,
    vectors,
)

NONE = np.empty((0, D), "float32")
# Max's distortions of N(0, 1) under 2, 4, 8, ... Lloyd-Max levels, and with each bin halved.
DISTORTIONS = {
    "TQ1": 0.3634, "TQ2": 0.1175, "TQ3": 0.03455, "TQ4": 0.009501,
    "TQ5": 0.002505, "TQ6": 0.000644, "TQ7": 0.000163, "TQ8": 0.000041,
    "TQ1s": 0.1251, "TQ2s": 0.03725, "TQ3s": 0.01011, "TQ4s": 0.002612,
    "TQ5s": 0.000661, "TQ6s": 0.000166, "TQ7s": 0.000041,
}  # fmt: skip


def recall(index, xq, xb, k=10):
    exact = exact_scores(xq, xb, index.metric_type)
    truth = np.argsort(exact if index.metric_type == L2 else -exact, axis=1)[:, :k].copy()
    return faiss.eval_intersection(index.search(xq, k)[1], truth) / truth.size


@every_kind
def test_no_queries_give_empty_results(string):
    index = filled(string)
    assert [a.shape for a in index.search(NONE, 3)] == [(0, 3)] * 2
    assert index.search_and_reconstruct(NONE, 3)[2].shape == (0, 3, D)
    assert [a.tolist() for a in index.range_search(NONE, 1.0)] == [[0], [], []]


@every_kind
def test_adding_or_removing_nothing_changes_nothing(string):
    for index in trained(string), filled(string):
        before = faiss.serialize_index(index)
        index.add(NONE)
        assert index.remove_ids(np.empty(0, "int64")) == 0
        assert index.reconstruct_n(0, 0).shape == (0, D)
        if string != ADAPTIVE:
            index.add_sa_codes(index.sa_encode(NONE))
            assert index.sa_decode(index.sa_encode(NONE)).shape == (0, D)
        check_same([faiss.serialize_index(index)], [before])


@every_kind
@both_metrics
def test_an_empty_index_pads_as_stock_faiss_does(string, metric):
    emptied = filled(string, metric)
    emptied.remove_ids(faiss.IDSelectorAll())
    empty = [trained(string, metric), emptied]
    if string != FROZEN:
        empty.append(faiss.index_factory(D, string, metric))
    for index in empty:
        check_same(index.search(XQ, 4), trained("IVF8,SQ8", metric).search(XQ, 4))
        assert not index.range_search(XQ, 1.0)[0].any()
        index.add(XB)
        check_scores(index, XQ, XB)


@every_kind
@both_metrics
@pytest.mark.parametrize("k", [4, 100_000])
def test_k_above_the_candidates_is_padded_and_empty_lists_are_skipped(string, metric, k):
    index, stock = trained(string, metric), trained("IVF8,SQ8", metric)
    index.add(XB[:3])
    stock.add(XB[:3])
    result = index.search(XQ[:2], k)
    assert np.all(np.sort(result[1][:, :3]) == [0, 1, 2])
    check_same([a[:, 3:] for a in result], [a[:, 3:] for a in stock.search(XQ[:2], k)])


@ivf_kinds
@pytest.mark.parametrize("nprobe", [100, 2**63])
def test_nprobe_above_nlist_is_clamped(string, nprobe):
    index = filled(string)
    expected = index.search(XQ, len(XB))
    assert expected[1].min() == 0
    check_same(index.search(XQ, len(XB), params=faiss.SearchParametersIVF(nprobe=nprobe)), expected)
    index.nprobe = nprobe
    check_same(index.search(XQ, len(XB)), expected)


@pytest.mark.parametrize("string", [FROZEN, ADAPTIVE, "IVF8_HNSW8,TQ4s", "RR24,IVF8,TQ4s"])
def test_nprobe_for_one_call_holds_on_every_path(string):
    index, params = filled(string), faiss.SearchParametersIVF(nprobe=2)
    calls = [
        lambda **given: index.search(XQ, 500, **given),
        lambda **given: index.search(XQ[:1], 500, **given),
        lambda **given: index.search(XQ.astype("float64"), 500, **given),
        lambda **given: index.range_search(XQ, 40.0, **given),
        lambda **given: index.search_and_reconstruct(XQ, 500, **given)[:2],
    ]
    if string == FROZEN:
        calls.append(lambda **given: index.search_and_return_codes(XQ, 500, **given))
    for call in calls:
        faiss.extract_index_ivf(index).nprobe = 8
        wide, narrow = call(), call(params=params)
        assert not np.array_equal(wide[1], narrow[1])
        faiss.extract_index_ivf(index).nprobe = 2
        check_same(narrow, call())


@ivf_kinds
@both_metrics
@pytest.mark.parametrize("nlist", [1, 8])
def test_nlist_training_points_are_enough(string, metric, nlist):
    index = trained(string.replace("8", str(nlist)), metric, XB[:nlist])
    index.add(XB)
    check_scores(index, XQ, XB)


@every_kind
@both_metrics
@pytest.mark.parametrize("d", [1, 2, 3, 7, 33, 56, 100, 769])
def test_any_dimension_works_at_the_recall_of_its_bits(string, metric, d):
    xb, xq = vectors(300, d), vectors(40, d, seed=1)
    index = filled(string, metric, xb)
    check_scores(index, xq, xb)
    # What five bits allow: an exact search of vectors with noise of their distortion.
    noisy = faiss.IndexFlat(d, metric)
    noisy.add(xb + vectors(300, d, seed=2) * np.float32(np.sqrt(DISTORTIONS["TQ4s"])))
    assert recall(index, xq, xb) >= recall(noisy, xq, xb) - 0.05


@pytest.mark.parametrize(
    "string, metric, d",
    [("IVF2,TQ4s", L2, 16383), ("IVF2,TQ4s_adaptive", IP, 16384), ("TQ8", IP, 16384)],
)
def test_the_largest_dimensions_work_on_every_thread(string, metric, d):
    xb = vectors(40, d)
    faiss.omp_set_num_threads(2)
    index = faiss.deserialize_index(faiss.serialize_index(filled(string, metric, xb)))
    check_scores(index, xb[:8], xb, k=3)
    assert np.linalg.norm(index.reconstruct_n() - xb) < 0.06 * np.linalg.norm(xb)


@pytest.mark.parametrize("prefix", ["", "IVF4,"])
@both_metrics
@pytest.mark.parametrize("spelling", DISTORTIONS)
def test_every_width_has_its_size_and_its_distortion(prefix, metric, spelling):
    d, bits, distortion = 100, int(spelling[2]) + spelling.endswith("s"), DISTORTIONS[spelling]
    xb, xq = vectors(300, d), vectors(10, d, seed=1)
    index = filled(prefix + spelling, metric, xb)
    assert index.code_size == -(-d // 8) + -(-d * (bits - 1) // 8) + 8
    # Residuals are a little shorter than the vectors, and each takes the best of a few scales.
    assert 0.6 < np.mean((index.reconstruct_n() - xb) ** 2) / distortion < 1.1
    check_scores(index, xq, xb, error=np.sqrt(distortion / (1 - distortion)))
    loaded = faiss.deserialize_index(faiss.serialize_index(index))
    check_same(loaded.search(xq, 10), index.search(xq, 10))


@ivf_kinds
def test_ids_may_be_any_int64_and_may_repeat(string):
    index, limits = trained(string), np.iinfo("int64")
    ids = np.array([limits.max, limits.min, -2, 0, 7, 7])
    index.add_with_ids(XB[:6], ids)
    index = faiss.deserialize_index(faiss.serialize_index(index))
    np.testing.assert_array_equal(index.search(XB[:6], 1)[1].ravel(), ids)
    assert index.remove_ids(np.array([7, limits.min])) == 3


def test_more_than_256_lists_take_two_bytes_of_a_code():
    index = trained("IVF300,TQ4s")
    codes = index.sa_encode(XB)
    assert codes.shape[1] == index.code_size + 2
    np.testing.assert_array_equal(codes[:, :2].copy().view("<u2"), index.quantizer.assign(XB, 1))
    index.add_sa_codes(codes)
    np.testing.assert_array_equal(index.sa_decode(codes), index.reconstruct_n())
    _, labels, found = index.search_and_return_codes(XQ, 5, include_listnos=True)
    np.testing.assert_array_equal(found, codes[labels])


@pytest.mark.parametrize("n", [15, 16, 17, 31, 32, 33, 255, 256, 257, 1023, 1024, 1025, 4097])
def test_no_code_is_lost_at_the_edge_of_a_block(n):
    x = vectors(n)
    index = filled(FLAT, x=x)
    np.testing.assert_array_equal(index.search(x[-9:], 1)[1].ravel(), np.arange(n - 9, n))
    np.testing.assert_array_equal(np.sort(index.search(XQ[:1], n)[1][0]), np.arange(n))
