"""What FAISS, its benchmarks and its users do to an index without telling it."""

import gc
import pickle

import faiss
import numpy as np
import pytest
from faiss import swig_ptr
from faiss.contrib import ivf_tools
from inputs_support import (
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
    filled,
    ivf_kinds,
    trained,
    vectors,
)

import faiss_tq


@both_metrics
@pytest.mark.parametrize("coarse", ["IVF8", "IVF8_HNSW8", "IVF8(SQ8)", "IVF16(RCQ2x2)"])
def test_the_factory_sets_up_training_as_it_does_for_stock(metric, coarse):
    def setup(index):
        quantizer = type(faiss.downcast_index(index.quantizer))
        training = index.is_trained, index.quantizer_trains_alone, index.cp.spherical
        return quantizer, training, index.own_fields, index.own_invlists, index.by_residual

    ours, stock = (faiss.index_factory(D, f"{coarse},{code}", metric) for code in ("TQ4s", "SQ8"))
    assert setup(ours) == setup(stock)


@ivf_kinds
@both_metrics
def test_a_harness_may_fill_the_quantizer_and_never_train(string, metric):
    index = faiss.index_factory(D, string, metric)
    index.quantizer.add(XB[:8])
    index.add(XB)
    index.nprobe = 8
    assert index.is_trained
    check_scores(index, XQ, XB)


def test_a_trained_quantizer_makes_a_trained_index():
    donor = trained("IVF8,Flat")
    index = faiss_tq.IndexIVFTQ(donor.quantizer, D, 8)
    assert index.is_trained
    index.add(XB)
    index.nprobe = 8
    check_scores(index, XQ, XB)


@ivf_kinds
@pytest.mark.parametrize("route", ["train_q1", "train_ex", "train_encoded"])
def test_training_that_goes_around_train_works(string, route):
    index, codec = faiss.index_factory(D, string), faiss.IndexFlatL2(D)
    if route == "train_q1":
        index.train_q1(len(XB), swig_ptr(XB), False, L2)
    elif route == "train_ex":
        index.train_ex(len(XB), swig_ptr(XB), faiss.Float32)
    elif hasattr(index, route):
        index.train_encoded(len(XB), swig_ptr(XB.view("uint8")), codec)
    else:
        pytest.skip("this FAISS has no train_encoded")
    assert index.quantizer.ntotal == 8
    index.add(XB)
    index.nprobe = 8
    check_scores(index, XQ, XB)


@both_metrics
@pytest.mark.parametrize("batch", [1, len(XQ)])
@pytest.mark.parametrize("change", ["in place", "refilled", "replaced"])
def test_new_centroids_are_noticed(metric, batch, change):
    index, centroids = filled(FROZEN, metric), vectors(8, seed=5)
    index.search(XQ, 3)
    index.reset()
    quantizer = faiss.downcast_index(index.quantizer)
    if change == "in place":
        faiss.rev_swig_ptr(quantizer.get_xb(), centroids.size)[:] = centroids.ravel()
    elif change == "refilled":
        quantizer.reset()
        quantizer.add(centroids)
    else:
        quantizer = faiss.IndexFlat(D, metric)
        quantizer.add(centroids)
        ivf_tools.replace_ivf_quantizer(index, quantizer)
    fresh = faiss_tq.IndexIVFTQ(quantizer, D, 8, metric=metric)
    check_same([index.sa_encode(XB[:batch])], [fresh.sa_encode(XB[:batch])])
    for each in index, fresh:
        each.nprobe = 2
        each.add(XB)
    check_same(index.search(XQ[:batch], 10), fresh.search(XQ[:batch], 10))


@ivf_kinds
def test_a_lone_query_notices_that_two_lists_changed_places(string):
    index = filled(string.replace("8", "50"))
    index.nprobe = 1
    expected, order = index.search(XQ[:1], 10), np.arange(index.nlist)
    nearest, farthest = index.quantizer.assign(XQ[:1], index.nlist)[0, [0, -1]]
    order[[nearest, farthest]] = farthest, nearest
    ivf_tools.permute_invlists(index, order)
    check_same(index.search(XQ[:1], 10), expected)


@ivf_kinds
@both_metrics
@pytest.mark.parametrize("coarse_score", [None, np.nan, 1e9])
def test_coarse_distances_are_not_trusted(string, metric, coarse_score):
    index = filled(string, metric)
    index.nprobe = 3
    scores, lists = index.quantizer.search(XQ, 3)
    wrong = None if coarse_score is None else np.full_like(scores, coarse_score)
    check_same(*(index.search_preassigned(XQ, 10, lists, given) for given in (wrong, scores)))


@ivf_kinds
def test_preassigned_lists_beyond_nlist_are_never_misread(string):
    index = filled(string)
    expected, index.nprobe = index.search(XQ, 10), index.nlist + 5
    lists = index.quantizer.assign(XQ, index.nprobe)
    with pytest.raises(RuntimeError, match="nprobe"):
        index.search_preassigned(XQ, 10, lists, None)
    check_same(index.search(XQ, 10), expected)


@pytest.mark.parametrize("metric, coarse_metric", [(L2, IP), (IP, L2)])
def test_the_quantizer_may_have_another_metric(metric, coarse_metric):
    index = faiss_tq.IndexIVFTQ(faiss.IndexFlat(D, coarse_metric), D, 8, metric=metric)
    index.train(XB)
    index.add(XB)
    index.nprobe = 8
    check_scores(index, XQ, XB)
    np.testing.assert_array_equal(index.sa_encode(XB)[:, :1], index.quantizer.assign(XB, 1))


def test_encoding_skips_list_minus_one():
    index, lists = trained(FROZEN), np.array([2, -1, 5])
    codes = np.full((3, index.sa_code_size()), 0xAA, "uint8")
    index.encode_vectors(3, swig_ptr(XB), swig_ptr(lists), swig_ptr(codes), True)
    assert codes[[0, 2], 0].tolist() == [2, 5] and not codes[1].any()


@both_metrics
def test_a_scanner_takes_a_new_query_before_or_after_its_list(metric):
    index = filled(FROZEN, metric)
    scanner, code = index.get_InvertedListScanner(), index.sa_encode(XB[:1])[0]
    scanner.this.own(True)
    scores, labels = index.search(XQ, len(XB))
    for i, query in enumerate(XQ):
        scanner.set_query(swig_ptr(query))
        if i % 2 == 0:
            scanner.set_list(int(code[0]), 0)
        score = scanner.distance_to_code(swig_ptr(code[1:]))
        assert score == pytest.approx(scores[i][labels[i] == 0][0], rel=1e-5)


@pytest.mark.parametrize("adaptive", [False, True])
def test_the_index_keeps_its_quantizer_alive(adaptive):
    quantizer = faiss.IndexFlatL2(D)
    index = faiss_tq.IndexIVFTQ(quantizer, D, 8, adaptive=adaptive)
    assert any(kept is quantizer for kept in index.referenced_objects)
    del quantizer
    gc.collect()
    index.train(XB)
    index.add(XB)
    index.nprobe = 8
    check_scores(index, XQ, XB)


def test_an_adaptive_index_leaves_a_shared_quantizer_alone():
    stock = filled("IVF8,Flat")
    before = stock.quantizer.reconstruct_n()
    index = faiss_tq.IndexIVFTQ(stock.quantizer, D, 8, adaptive=True)
    index.add(vectors(3000) + 2)
    assert index.nlist > 8
    np.testing.assert_array_equal(stock.quantizer.reconstruct_n(), before)


def test_an_extracted_index_and_parameters_keep_what_they_point_to_alive():
    index = faiss.extract_index_ivf(filled("RR24,IVF8,TQ4s"))
    params = faiss_tq.SearchParametersIVFTQ(nprobe=8, sel=faiss.IDSelectorRange(5, 8))
    gc.collect()
    assert set(index.search(XQ, 3, params=params)[1].ravel()) == {5, 6, 7}


@every_kind
@pytest.mark.parametrize("flag", ["IO_FLAG_MMAP", "IO_FLAG_MMAP_IFC"])
def test_a_mapped_index_can_change_and_its_file_does_not(string, flag, tmp_path):
    index, path = filled(string), tmp_path / "index"
    faiss.write_index(index, str(path))
    saved, mapped = path.read_bytes(), faiss.read_index(str(path), getattr(faiss, flag))
    for each in index, mapped:
        each.add(XQ)
        each.remove_ids(np.arange(0, 1000, 3))
    check_same(mapped.search(XQ, 10), index.search(XQ, 10))
    assert path.read_bytes() == saved


@every_kind
@pytest.mark.parametrize(
    "name, value",
    [("cascade", False), ("cascade_margin", 0), ("estimator", faiss_tq.ESTIMATOR_PLAIN)],
)
def test_a_search_setting_acts_alike_however_it_is_given_and_is_saved(string, name, value):
    index, queries = filled(string), vectors(500, seed=3)
    default = index.search(queries, 10)
    params = faiss_tq.SearchParametersIVFTQ(nprobe=8, **{name: value})
    expected = index.search(queries, 10, params=params)
    assert not np.array_equal(expected[1], default[1])
    by_name = faiss.clone_index(index)
    faiss.ParameterSpace().set_index_parameter(by_name, name, float(value))
    setattr(index, name, value)
    for each in index, by_name, faiss.clone_index(index), pickle.loads(pickle.dumps(index)):
        check_same(each.search(queries, 10), expected)
    check_same(index.search(queries, 10, params=faiss.SearchParametersIVF(nprobe=8)), expected)


@ivf_kinds
@pytest.mark.parametrize("name, value", [("nprobe", 2), ("max_codes", 50)])
def test_the_settings_of_an_ivf_index_are_saved(string, name, value):
    index = filled(string)
    default = index.search(XQ, 10)
    setattr(index, name, value)
    assert not np.array_equal(index.search(XQ, 10)[1], default[1])
    for each in faiss.clone_index(index), faiss.deserialize_index(faiss.serialize_index(index)):
        check_same(each.search(XQ, 10), index.search(XQ, 10))


@pytest.mark.parametrize("string", [FROZEN, FLAT])
def test_a_pickle_outlives_its_source_and_keeps_its_class(string):
    loaded = pickle.loads(pickle.dumps(filled(string)))
    gc.collect()
    assert (loaded.nbits, loaded.sign_refine) == (4, True)
    check_scores(loaded, XQ, XB)
