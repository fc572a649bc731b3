"""Vectors and queries that are not finite, degenerate, huge, tiny or tied."""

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
    refused,
    trained,
    vectors,
)

not_finite = pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])


def spoiled(x, bad, *rows):
    x = x.copy()
    x[list(rows), 3] = bad
    return x


@every_kind
@not_finite
def test_train_names_the_first_bad_row_and_changes_nothing(string, bad):
    index = faiss.index_factory(D, string)
    with refused("row 700 holds NaN or infinity", index):
        index.train(spoiled(XB, bad, 700, 900))


@every_kind
@not_finite
def test_add_names_the_first_bad_row_and_changes_nothing(string, bad):
    index = filled(string)
    # The bad rows lie beyond the first batch that the index encodes.
    with refused("row 19000 holds NaN or infinity", index):
        index.add(spoiled(np.tile(XB, (20, 1)), bad, 19000, 19500))


@ivf_kinds
def test_every_other_way_in_refuses_nan(string):
    index, x, ids = filled(string), spoiled(XB[:9], np.nan, 7), np.arange(9)
    index.set_direct_map_type(faiss.DirectMap.Hashtable)
    lists = np.zeros(9, "int64")
    calls = [
        lambda: index.add_with_ids(x, ids + 5000),
        lambda: index.add_core(9, faiss.swig_ptr(x), None, faiss.swig_ptr(lists)),
        lambda: index.update_vectors(ids, x),
    ]
    for call in calls + [lambda: index.sa_encode(x)] * (string == FROZEN):
        with refused("row 7 holds NaN", index):
            call()


@pytest.mark.parametrize("string", ["L2norm,IVF8,TQ4s,RFlat", "TQ4s,Refine(TQ8)"])
def test_a_refused_add_leaves_the_wrappers_unchanged_too(string):
    index = filled(string)
    with refused("row 5 holds NaN", index):
        index.add(spoiled(XB, np.nan, 5))


@pytest.mark.parametrize("string", [FROZEN, ADAPTIVE, FLAT, "IVF8_HNSW8,TQ4s,Refine(TQ8)"])
@both_metrics
@not_finite
def test_a_bad_query_finds_nothing_and_spares_the_others(string, metric, bad):
    index, good = filled(string, metric), np.arange(len(XQ)) != 4
    scores, labels = index.search(spoiled(XQ, bad, 4), 10)
    assert np.all(labels[4] == -1)
    check_same((scores[good], labels[good]), index.search(XQ[good], 10))


@every_kind
def test_a_bad_query_has_nothing_in_range(string):
    limits = filled(string).range_search(spoiled(XQ[:3], np.nan, 1), np.inf)[0]
    assert np.diff(limits).tolist() == [len(XB), 0, len(XB)]


@every_kind
@both_metrics
def test_zero_constant_and_one_hot_vectors_get_right_scores(string, metric):
    odd = np.vstack([np.zeros(D), np.ones(D), -np.ones(D), 5 * np.eye(D)[:3]]).astype("float32")
    x = np.vstack([odd, XB])
    index = filled(string, metric, x)
    check_scores(index, odd, x)
    check_scores(index, np.vstack([odd, XQ]), x, k=len(x))


@ivf_kinds
@both_metrics
@pytest.mark.parametrize("stretch", [1, 3])
def test_a_vector_on_its_centroid_is_scored_and_reconstructed(string, metric, stretch):
    index = trained(string, metric)
    x = index.quantizer.reconstruct_n() * (stretch if metric == IP else 1)
    index.add(x)
    queries = np.vstack([x, XQ])
    scores, labels = index.search(queries, len(x))
    exact = np.take_along_axis(exact_scores(queries, x, metric), labels, 1)
    np.testing.assert_allclose(scores, exact, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(index.reconstruct_n(), x, atol=1e-3)


@every_kind
@both_metrics
@pytest.mark.parametrize("scale", [1e-15, 1e15])
def test_recall_does_not_depend_on_the_scale_of_the_data(string, metric, scale):
    factor = np.float32(scale / np.sqrt(D))
    check_scores(filled(string, metric, XB * factor), XQ * factor, XB * factor)


@every_kind
def test_a_norm_whose_square_would_overflow_is_refused(string):
    index = filled(string)
    with refused("row 2 has a norm above 1e18", index):
        index.add(spoiled(XB, 1e30, 2))


@every_kind
@both_metrics
def test_a_corpus_of_one_repeated_vector_works(string, metric):
    x = np.tile(XB[:1], (600, 1))
    check_scores(filled(string, metric, x), XQ, x)


@every_kind
@pytest.mark.parametrize("convert", [np.float64, np.float16, np.int8, np.asfortranarray])
def test_any_dtype_or_order_is_converted(string, convert):
    x = np.round(4 * XB)
    index = trained(string, x=x)
    index.add(convert(x))
    check_same(index.search(convert(x)[::50], 5), filled(string, x=x).search(x[::50].copy(), 5))


@pytest.mark.parametrize("string", [FROZEN, FLAT])
@both_metrics
def test_codes_do_not_depend_on_batch_size_or_thread_count(string, metric):
    x = vectors(3000)
    whole, pieces = trained(string, metric), trained(string, metric)
    for batch in np.split(x, [1, 2, 19, 275, 1300]):
        pieces.add(batch)
    faiss.omp_set_num_threads(3)
    whole.add(x)
    check_same([pieces.reconstruct_n()], [whole.reconstruct_n()])
    check_same(pieces.search(XQ, 10), whole.search(XQ, 10))
    check_same(
        [np.vstack([whole.sa_encode(row[None]) for row in x[:99]])], [whole.sa_encode(x[:99])]
    )


@every_kind
@both_metrics
def test_ties_go_to_the_lower_id_whatever_k_batch_or_thread_count(string, metric):
    copies, index, queries = 12, trained(string, metric), vectors(100, seed=2)
    x = np.tile(XB[:20], (copies, 1))
    if string == FLAT:
        index.add(x)
    else:  # The lower ids are met last.
        index.add_with_ids(x, np.arange(len(x))[::-1])
    scores, labels = index.search(queries, len(x))
    assert np.all(np.diff(scores.reshape(len(queries), -1, copies)) == 0)
    assert np.all(np.diff(labels.reshape(len(queries), -1, copies)) > 0)
    for threads, k in (1, 1), (3, 5), (2, 30):
        faiss.omp_set_num_threads(threads)
        index.cascade = False
        check_same(index.search(queries, k), (scores[:, :k], labels[:, :k]))
        # The cascade may miss a vector, but it never returns some of its copies for others.
        index.cascade = True
        found_scores, found = index.search(queries, k)
        same = found_scores == scores[:, :k]
        assert same.mean() > 0.95
        np.testing.assert_array_equal(found[same], labels[:, :k][same])
        assert np.all(np.diff(found)[np.diff(found_scores) == 0] > 0)
        np.testing.assert_array_equal(found, [index.search(q[None], k)[1][0] for q in queries])


@every_kind
def test_squared_distances_are_never_negative(string):
    scores, labels = filled(string, L2).search(XB, 1)
    assert scores.min() >= 0 and np.all(labels.ravel() == np.arange(len(XB)))
