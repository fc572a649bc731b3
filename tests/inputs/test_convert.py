"""`faiss_tq.convert` keeps the ids, the metric and the neighbours of a stock index."""

import gc

import faiss
import numpy as np
import pytest

import faiss_tq
from faiss_tq import _convert, _decoding

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

rng = np.random.default_rng(0)
X = (rng.normal(size=(700, 16)) * rng.uniform(0.5, 2, (700, 1))).astype(np.float32)
QUERIES = rng.normal(size=(40, 16)).astype(np.float32)
IDS = rng.permutation(700) * 7 + 2**40
L2, IP = faiss.METRIC_L2, faiss.METRIC_INNER_PRODUCT


def stock(factory, metric=L2, ids=None):
    index = faiss.index_factory(16, factory, metric)
    index.train(X)
    index.add(X) if ids is None else index.add_with_ids(X, ids)
    return index


def search_all(index, k=5):
    if ivf := faiss.try_extract_index_ivf(index):
        ivf.nprobe = ivf.nlist
    return index.search(QUERIES, k)


def overlap(found, expected):
    return faiss.eval_intersection(found, np.ascontiguousarray(expected)) / expected.size


def unit(x):
    return x / np.linalg.norm(x, axis=1, keepdims=True)


@pytest.mark.parametrize("metric", [L2, IP])
@pytest.mark.parametrize(
    ("factory", "ids"),
    [
        ("Flat", None),
        ("HNSW8", None),
        ("IVF4,Flat", None),
        ("IVF4,Flat", IDS),
        ("IVF4_HNSW8,Flat", IDS),
        ("IDMap,Flat", IDS),
        ("IDMap2,HNSW8", IDS),
        ("IDMap,IVF4,Flat", IDS),
        ("RR16,IVF4,Flat", IDS),
        ("PCA8,IVF4,SQ4,RFlat", None),
    ],
    ids=lambda value: value if isinstance(value, str) else "ids" * (value is not None),
)
def test_ids_metric_and_neighbours_are_kept_and_the_source_is_untouched(
    factory, ids, metric, monkeypatch
):
    monkeypatch.setattr(_convert, "_BATCH_ROWS", 300)
    source = stock(factory, metric, ids)
    before = faiss.serialize_index(source)
    index = faiss_tq.convert(source, "IVF4,TQ8")
    assert np.array_equal(faiss.serialize_index(source), before)
    assert (type(index), index.ntotal, index.metric_type) == (faiss_tq.IndexIVFTQ, 700, metric)
    _, exact = faiss.knn(QUERIES, X, 5, metric)
    assert overlap(search_all(index)[1], exact if ids is None else ids[exact]) > 0.95


@pytest.mark.parametrize("metric", [L2, IP])
@pytest.mark.parametrize(
    "factory",
    [
        "L2norm,Flat",
        "IDMap,L2norm,HNSW8",
        "L2norm,RR16,IVF4,Flat",
        "L2norm,IVF4,SQ4,RFlat",
        "L2norm,IVF4,SQ4,Refine(L2norm,Flat)",
    ],
)
@pytest.mark.parametrize("target", ["IVF4,TQ8", "L2norm,IVF4,TQ8"])
def test_an_l2norm_is_kept_once_and_outlives_the_source(factory, metric, target):
    index = faiss_tq.convert(
        stock(factory, metric, np.arange(700) if "ID" in factory else None), target
    )
    gc.collect()
    index = faiss.deserialize_index(faiss.serialize_index(index))
    assert faiss.contrib.factory_tools.reverse_index_factory(index) == "L2norm,IVF4,TQ8"
    distances, exact = faiss.knn(unit(QUERIES), unit(X), 5, metric)
    D, I = search_all(index)
    assert overlap(I, exact) > 0.95
    np.testing.assert_allclose(D, distances, atol=0.02)


@pytest.mark.skipif(not hasattr(faiss, "IndexPiPNN"), reason="this FAISS has no PiPNN")
def test_any_graph_on_flat_storage_is_an_exact_source():
    assert faiss_tq.convert(stock("PiPNN32,Flat")).recall_target == pytest.approx(0.95)


@pytest.mark.parametrize("factory", ["PCA8,Flat", "PCAW8,L2norm,IVF4,Flat", "Pad20,Flat"])
def test_a_transform_that_changes_distances_is_kept(factory):
    source = stock(factory)
    index = faiss_tq.convert(source, "IVF4,TQ8")
    assert index.d == 16
    assert overlap(search_all(index)[1], search_all(source)[1]) > 0.95


@pytest.mark.parametrize("loaded", [False, True], ids=["made", "loaded"])
@pytest.mark.parametrize(
    "factory",
    [
        "SQ4",
        "PQ8x4np",
        "PQ8x4fs",
        "HNSW8,SQ8",
        "IVF4,SQ4",
        "IVF4,PQ8x4np",
        "IVF4,PQ8x4fs",
        "IVF4,PQ8x4fsr",
        "IVF4,RaBitQ",
        "IVF4,TQ4_spill2",
    ],
)
def test_lossy_codes_warn_and_give_what_faiss_decodes(factory, loaded):
    source = stock(factory)
    decoded = source.reconstruct_n()
    if loaded:
        source = faiss.deserialize_index(faiss.serialize_index(source))
    with pytest.warns(UserWarning, match="lossy codes") as caught:
        index = faiss_tq.convert(source, "Flat")
    assert caught[0].filename == __file__
    np.testing.assert_allclose(index.reconstruct_n(), decoded, atol=1e-5)


@pytest.mark.parametrize("target", ["TQ8", "IVF4,TQ2,RFlat", "IDMap2,TQ8", "IVF4,TQ8_adaptive"])
def test_ids_reach_an_index_of_any_kind(target):
    index = faiss_tq.convert(stock("IDMap,Flat", ids=IDS), target)
    assert index.search(X[:20], 1)[1].ravel().tolist() == IDS[:20].tolist()


def test_removed_ids_stay_out_and_repeated_ids_stay_in():
    ids = np.arange(700) // 2
    source = stock("IVF4,Flat", ids=ids)
    source.remove_ids(np.arange(100))
    index = faiss_tq.convert(source, "IVF4,TQ8")
    assert index.ntotal == 500
    assert index.search(X[200:], 1)[1].ravel().tolist() == ids[200:].tolist()


def test_a_mapped_source_is_read_in_place(tmp_path):
    faiss.write_index(stock("IVF4,Flat", ids=IDS), str(tmp_path / "a.index"))
    source = faiss.read_index(str(tmp_path / "a.index"), faiss.IO_FLAG_MMAP)
    assert faiss_tq.convert(source, "TQ8").search(X, 1)[1].ravel().tolist() == IDS.tolist()


@pytest.mark.parametrize("factory", ["Flat", "IDMap,L2norm,HNSW8", "IVF4,SQ8"])
def test_an_empty_source_gives_an_empty_index(factory):
    index = faiss_tq.convert(faiss.index_factory(16, factory, IP), "TQ4")
    assert (index.d, index.ntotal, index.metric_type) == (16, 0, IP)


def test_a_source_that_cannot_be_converted_is_refused_with_its_cause():
    shards = faiss.IndexShards(16)
    shards.add_shard(stock("Flat"))
    stale = stock("IDMap,IVF4,Flat", ids=IDS)
    faiss.extract_index_ivf(stale).remove_ids(np.arange(3))
    causes = [
        (stock("Flat", faiss.METRIC_L1), "supports only METRIC_L2"),
        (stock("LSH"), "IndexLSH cannot give its vectors back"),
        (stock("IVF4,RaBitQfs"), "decodes this kind of fast-scan code wrongly"),
        (stock("IVF4,PQ8x4fs_64"), "decodes this kind of fast-scan code wrongly"),
        (stock("PQ8x4fs_64"), "decodes this kind of fast-scan code wrongly"),
        (shards, "IndexShards cannot give its vectors back"),
        (stale, "counts 700 and its lists hold 697"),
    ]
    for source, cause in causes:
        with pytest.raises(ValueError, match=cause):
            faiss_tq.convert(source, "TQ8")
    with pytest.raises(TypeError, match="IndexBinaryFlat"):
        faiss_tq.convert(faiss.IndexBinaryFlat(16), "TQ8")


@pytest.mark.parametrize("count", [1, 700])
def test_the_default_index_needs_no_tuning(count):
    source = faiss.index_factory(16, "IDMap,Flat", IP)
    source.add_with_ids(X[:count], IDS[:count])
    index = faiss_tq.convert(source)
    assert (index.nbits, index.ntotal, index.recall_target) == (8, count, pytest.approx(0.95))
    k = min(10, count)
    assert overlap(index.search(QUERIES, k)[1], source.search(QUERIES, k)[1]) > 0.9


@pytest.mark.parametrize("factory", ["IDMap2,IVFauto,TQ8", "L2norm,IDMap,TQ8"])
def test_a_spelled_id_map_gets_the_row_numbers(factory):
    converted = faiss_tq.convert(stock("Flat"), factory)
    np.testing.assert_array_equal(converted.search(X, 1)[1].ravel(), np.arange(len(X)))


def test_an_id_map_that_reconstructs_stays_one():
    converted = faiss_tq.convert(stock("IDMap2,Flat", ids=IDS), "TQ8")
    np.testing.assert_allclose(converted.reconstruct(int(IDS[3])), X[3], atol=0.05)


@pytest.mark.parametrize("metric", [L2, IP])
@pytest.mark.parametrize("code", ["PQ8x4np", "PQ32x4fs"])
def test_ivf_pq_loses_no_more_recall_by_being_converted(code, metric):
    draw = np.random.default_rng(1)
    x, queries = np.split(unit(draw.normal(size=(8400, 24)) @ draw.normal(size=(24, 64))), [8000])
    source = faiss.index_factory(64, f"IVF32,{code}", metric)
    source.train(x[:2000])
    source.add(x)
    source.nprobe = source.nlist
    with pytest.warns(UserWarning, match="lossy codes"):
        converted = faiss_tq.convert(source)
    _, exact = faiss.knn(queries, x, 10, metric)
    before, after = (overlap(index.search(queries, 10)[1], exact) for index in (source, converted))
    assert after > before - 0.01


def test_a_lossy_source_brings_no_target_that_the_bits_cannot_reach():
    source = faiss.index_factory(16, "SQ8")
    source.train(x := np.random.default_rng(1).normal(size=(12_000, 16)))
    source.add(x)
    with pytest.warns(UserWarning, match="lossy codes"):
        converted = faiss_tq.convert(source, "IVFauto,TQ6")
    converted.search(QUERIES, 10)
    assert 0.95 < converted.recall_target < 0.99


def test_an_index_with_no_target_probes_the_share_of_lists_that_its_source_does():
    source = stock("IVF4,Flat")
    source.nprobe = 3
    assert faiss_tq.convert(source, "IVF16,TQ8").nprobe == 12


@pytest.mark.parametrize("metric", [L2, IP])
@pytest.mark.parametrize("factory", ["RaBitQ2", "IVF4,RaBitQ8", "IDMap,RR16,IVF4,RaBitQ4"])
def test_a_source_whose_reconstructions_disagree_with_its_search_is_refused(factory, metric):
    source = stock(factory, metric, IDS if "IDMap" in factory else None)
    with pytest.raises(ValueError, match="disagree with its own search"):
        faiss_tq.convert(source, "TQ8")
    with pytest.raises(ValueError, match="disagree with its own search"):
        stock("IVF4,TQ8").refresh(source=source)


@pytest.mark.parametrize("metric", [L2, IP])
@pytest.mark.parametrize(("lists", "offset"), [(4, 10), (128, 0), (350, 0)])
def test_multi_bit_rabitq_is_refused_whatever_its_lists(lists, offset, metric):
    source = faiss.index_factory(16, f"IVF{lists},RaBitQ2", metric)
    source.train(X + offset)
    source.add(X + offset)
    with pytest.raises(ValueError, match="multi-bit RaBitQ"):
        faiss_tq.convert(source, "TQ8")


def test_the_trial_searches_probe_enough_short_lists():
    source = stock("IVF350,SQ8")
    _, labels, _ = _decoding._trial_search(source, QUERIES)
    assert (np.count_nonzero(labels != -1, axis=1) >= 8).all()
    assert source.nprobe == 1


@pytest.mark.parametrize("metric", [L2, IP])
@pytest.mark.parametrize("factory", ["RaBitQ", "IVF4,RaBitQ", "IVF128,RaBitQ", "RQ2x4_Nqint4"])
def test_a_source_whose_search_only_rounds_is_taken(factory, metric):
    with pytest.warns(UserWarning, match="lossy codes"):
        assert faiss_tq.convert(stock(factory, metric), "TQ8").ntotal == len(X)
