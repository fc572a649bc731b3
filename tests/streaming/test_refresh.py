"""The paper's refresh: what it repairs, where it finds vectors, and what it keeps."""

import pickle
import subprocess
import sys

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
)

X = shifted(1500, 4500)
QUERIES = cloud(200, world=1, seed=1)


def stale(spelling="IVF32,TQ4s", metric=faiss.METRIC_L2, x=X):
    return build(spelling, x, metric, trained_on=1500)


@pytest.fixture(scope="module")
def rebuilt_error():
    return error(build("IVF32,TQ4s", X), X)


@pytest.mark.parametrize("metric", METRICS)
def test_refresh_from_codes_balances_the_lists_and_restores_recall(metric):
    before, imbalances = recall_within(stale(metric=metric), X, QUERIES, 300), []
    # One run of k-means on these vectors, FAISS's own too, gives anything from 1.15 to 1.5.
    for seed in range(1234, 1244):
        index = stale(metric=metric)
        index.cp.seed = seed
        index.refresh()
        assert recall_within(index, X, QUERIES, 300) > before + 0.1
        imbalances.append(index.invlists.imbalance_factor())
    assert np.mean(imbalances) < 1.4


def test_refresh_from_codes_moves_a_vector_by_no_more_than_one_encoding(rebuilt_error):
    index = stale()
    decoded = contents(index)[1]
    index.refresh()
    assert error(index, decoded) < 1.5 * rebuilt_error


def flat(x):
    index = faiss.IndexFlatL2(D)
    index.add(x)
    return index


@pytest.mark.parametrize(
    "make_source",
    [flat, lambda x: x, lambda x: np.asfortranarray(x, np.float64), lambda x: lambda ids: x[ids]],
    ids=["index", "array", "float64 array", "function"],
)
def test_refresh_from_a_source_is_as_precise_as_a_rebuild(make_source, rebuilt_error):
    index = stale()
    assert error(index, X) > 3 * rebuilt_error
    index.refresh(source=make_source(X))
    assert error(index, X) < 1.5 * rebuilt_error


def test_a_source_is_asked_by_the_callers_ids(rebuilt_error):
    ids = np.random.default_rng(0).permutation(len(X)) * 2**33
    index, source = faiss.index_factory(D, "IVF32,TQ4s"), faiss.index_factory(D, "IDMap2,Flat")
    index.train(X[:1500])
    for each in (index, source):
        each.add_with_ids(X, ids)
    index.refresh(source=source)
    stored, vectors = contents(index)
    np.testing.assert_array_equal(stored, np.sort(ids))
    assert ((vectors - X[np.argsort(ids)]) ** 2).sum(axis=1).mean() < 1.5 * rebuilt_error


COPIES = {
    "as built": lambda index: index,
    "saved": lambda index: faiss.deserialize_index(faiss.serialize_index(index)),
    "cloned": faiss.clone_index,
    "pickled": lambda index: pickle.loads(pickle.dumps(index)),
}


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("refine", ["RFlat", "Refine(TQ8)"])
@pytest.mark.parametrize("transform", ["", "L2norm,"])
def test_refresh_finds_the_vectors_of_an_enclosing_refine(transform, refine, copy, rebuilt_error):
    index = COPIES[copy](stale(f"{transform}IVF32,TQ4s,{refine}", x=7 * X if transform else X))
    ivf = faiss.extract_index_ivf(index)
    ivf.refresh()
    assert error(ivf, X) < 2 * rebuilt_error


def test_refresh_takes_a_refine_built_by_hand_through_the_transform_below_it(rebuilt_error):
    base = faiss.index_factory(D, "RR,IVF32,TQ4s")
    index = faiss.IndexRefineFlat(base)
    index.train(X[:1500])
    index.add(X)
    ivf = faiss.extract_index_ivf(base)
    ivf.refresh()
    assert error(ivf, base.chain.at(0).apply(X)) < 1.5 * rebuilt_error


@pytest.mark.parametrize("nlist", [1, 8, 100])
def test_refresh_changes_nlist(nlist):
    index = stale()
    index.refresh(nlist)
    assert index.nlist == index.quantizer.ntotal == index.invlists.nlist == nlist
    index.add(X[:10])
    np.testing.assert_array_equal(contents(index)[0], np.arange(len(X) + 10))
    assert recall(index, X, QUERIES, nprobe=nlist) > 0.75


def test_refresh_keeps_an_hnsw_quantizer_and_its_settings():
    index = stale("IVF32_HNSW8,TQ4s")
    faiss.downcast_index(index.quantizer).hnsw.efSearch = 57
    index.refresh(48, source=X)
    quantizer = faiss.downcast_index(index.quantizer)
    assert isinstance(quantizer, faiss.IndexHNSWFlat)
    assert (quantizer.ntotal, quantizer.hnsw.efSearch) == (48, 57)
    assert recall(index, X, QUERIES, nprobe=6) > 0.9


def test_refresh_leaves_a_borrowed_quantizer_alone():
    quantizer = faiss.IndexFlatL2(D)
    index = faiss_tq.IndexIVFTQ(quantizer, D, 32)
    index.train(X[:1500])
    index.add(X)
    centroids = quantizer.reconstruct_n(0, 32)
    index.refresh(16)
    np.testing.assert_array_equal(quantizer.reconstruct_n(0, quantizer.ntotal), centroids)
    assert index.quantizer.ntotal == 16


@pytest.mark.parametrize("code", ["TQ4s", "TQ4s_adaptive"])
@pytest.mark.parametrize("kind", [faiss.DirectMap.Array, faiss.DirectMap.Hashtable])
def test_refresh_keeps_ids_and_the_direct_map(kind, code):
    index = stale(f"IVF32,{code}")
    index.set_direct_map_type(kind)
    index.refresh(20)
    ids, vectors = contents(index)
    assert index.direct_map.type == kind
    np.testing.assert_array_equal(ids, np.arange(len(X)))
    np.testing.assert_array_equal(index.reconstruct_batch(ids), vectors)
    index.update_vectors(np.array([7]), X[-1:])
    np.testing.assert_allclose(index.reconstruct(7), X[-1], atol=0.05)


def test_refresh_keeps_the_settings():
    index = faiss_tq.IndexIVFTQ(
        faiss.IndexFlatIP(D), D, 32, 3, False, faiss.METRIC_INNER_PRODUCT, 9
    )
    settings = {
        "nprobe": 5,
        "max_codes": 999,
        "parallel_mode": 1,
        "by_residual": False,
        "cascade": False,
        "cascade_margin": 3.5,
        "estimator": faiss_tq.ESTIMATOR_PLAIN,
        "fit_scale": False,
        "taper": True,
        "refresh_every": 10**6,
    }
    for name, value in settings.items():
        setattr(index, name, value)
    index.train(X)
    index.add(X)
    index.refresh()
    assert {name: getattr(index, name) for name in settings} == settings
    assert (index.nbits, index.sign_refine, index.seed, index.nlist) == (3, False, 9, 32)
    assert error(index, X) < 0.1


def test_refresh_every_counts_vectors_across_calls():
    index = faiss.index_factory(D, "IVF32,TQ4s")
    index.train(X[:1500])
    index.refresh_every = 2500
    refreshed_at = []
    for first in range(0, len(X), 1000):
        centroids = index.quantizer.reconstruct_n(0, 32)
        index.add(X[first : first + 1000])
        if not np.array_equal(centroids, index.quantizer.reconstruct_n(0, 32)):
            refreshed_at.append(index.ntotal)
    assert refreshed_at == [3000, 6000]


def test_refresh_every_waits_for_as_many_vectors_as_lists():
    index = faiss.index_factory(D, "IVF32,TQ4s")
    index.train(X[:1500])
    index.refresh_every = 1
    index.add(X[:5])
    assert list_sizes(index).sum() == 5


def test_refresh_every_under_rflat_is_exact_for_the_batch_in_hand_too(rebuilt_error):
    index = stale("IVF32,TQ4s,RFlat", x=X[:3000])
    ivf = faiss.extract_index_ivf(index)
    ivf.refresh_every = len(X)
    index.add(X[3000:])
    assert error(ivf, X) < 1.5 * rebuilt_error


def test_refresh_every_keeps_an_older_vector_whose_id_comes_again():
    index = build("IVF32,TQ4s", X[:1500])
    index.remove_ids(np.arange(100))
    index.refresh_every = 1
    index.add(X[-100:])  # FAISS numbers these from ntotal, so 1400 to 1499 come twice.
    distances = faiss.knn(X[1400:1500], contents(index)[1], 1)[0]
    assert distances.max() < 0.02


def test_progress_rises_to_the_total_while_searches_see_the_old_index():
    x = shifted(1500, 38_500)
    index = stale(x=x)
    before, calls = index.search(QUERIES[:5], 3)[0], []

    def progress(done, total):
        calls.append((done, total))
        np.testing.assert_array_equal(index.search(QUERIES[:5], 3)[0], before)

    index.refresh(progress=progress)
    assert len(set(calls)) > 2 and calls == sorted(calls)
    assert (calls[0], calls[-1]) == ((0, len(x)), (len(x), len(x)))


PEAK_OF_A_REFRESH = """
import faiss, faiss_tq, numpy as np
from bench.measure.resident import Meter

rng = np.random.default_rng(0)
index = faiss.index_factory(256, "IVF8,TQ1")
x = rng.random((10_000, 256), dtype=np.float32)
index.train(x[:1000])
for _ in range(12):
    index.add(x)
meter = Meter()
index.refresh()
print(meter.peak() / (4 * index.d * index.ntotal))
"""


def test_refresh_never_holds_all_vectors_as_floats(pytestconfig):
    command = [sys.executable, "-c", PEAK_OF_A_REFRESH]
    share = subprocess.check_output(command, cwd=pytestconfig.rootpath, text=True)
    assert 0 < float(share) < 0.25


@pytest.mark.parametrize("spelling", ["IVFauto,TQ8", "IVF16,TQ8_spill2", "IVF16,TQ8"])
def test_the_latest_vector_of_a_repeated_id_stays_so(spelling):
    index, ids = faiss.index_factory(D, spelling), np.arange(1000) * 7
    index.set_direct_map_type(faiss.DirectMap.Hashtable)
    index.train(X)
    index.add_with_ids(X[:1000], ids)
    index.add_with_ids(X[1000:2000], ids)
    index.refresh()
    assert index.ntotal == 2000
    np.testing.assert_allclose(index.reconstruct_batch(ids), X[1000:2000], atol=0.05)


def test_an_ivfauto_that_is_given_a_number_of_lists_still_finds_vectors_by_id():
    index = faiss.index_factory(D, "IVFauto,TQ8")
    index.add(X)
    index.refresh(nlist=20)
    for each in index, pickle.loads(pickle.dumps(index)):
        each.update_vectors(np.array([3]), X[-1:])
        np.testing.assert_allclose(each.reconstruct_batch([2, 3]), X[[2, -1]], atol=0.05)
