"""A mistake raises an error that names its cause, and leaves the index as it was."""

import faiss
import numpy as np
import pytest
from faiss import swig_ptr
from inputs_support import (
    FLAT,
    FROZEN,
    IP,
    XB,
    XQ,
    D,
    check_same,
    check_scores,
    every_kind,
    filled,
    ivf_kinds,
    refused,
    trained,
    vectors,
)

import faiss_tq


@every_kind
@pytest.mark.parametrize(
    "call",
    [
        lambda index, x: index.train(x),
        lambda index, x: index.add(x),
        lambda index, x: index.add_with_ids(x, np.arange(len(x))),
        lambda index, x: index.search(x, 3),
        lambda index, x: index.range_search(x, 3.0),
        lambda index, x: index.search_and_reconstruct(x, 3),
        lambda index, x: index.sa_encode(x),
    ],
)
def test_a_wrong_dimension_is_named(string, call):
    index = filled(string)
    with refused(f"dimension {D + 1}.* {D}", index):
        call(index, vectors(50, D + 1))
    with refused("shape", index):
        call(index, XB[0])


@pytest.mark.parametrize(
    "call",
    [
        lambda index: index.add(XB),
        lambda index: index.search(XQ, 3),
        lambda index: index.range_search(XQ, 3.0),
        lambda index: index.sa_encode(XB),
        lambda index: index.sa_decode(np.zeros((1, index.sa_code_size()), "uint8")),
        lambda index: index.get_InvertedListScanner(),
        lambda index: index.refresh(),
    ],
)
def test_an_untrained_index_says_so(call):
    index = faiss.index_factory(D, FROZEN)
    with refused("not trained", index):
        call(index)


@ivf_kinds
@pytest.mark.parametrize("n", [0, 7])
def test_too_few_training_vectors_are_counted(string, n):
    index = faiss.index_factory(D, string)
    with refused(f"8 lists.*got {n}", index):
        index.train(XB[:n])


@pytest.mark.parametrize(
    "template", ["{}", "IVF8,{}", "IDMap,PCA8,IVF8,{},RFlat", "Flat,Refine({})"]
)
@pytest.mark.parametrize("spelling", ["TQ0", "TQ0s", "TQ9", "TQ8s", "TQ4x", "TQ", "TQ99999999999"])
def test_a_bad_spelling_is_named(template, spelling):
    with refused(spelling):
        faiss.index_factory(D, template.format(spelling))


def test_a_flat_index_cannot_be_adaptive():
    with refused("adaptive"):
        faiss.index_factory(D, "TQ4s_adaptive")


@every_kind
@pytest.mark.parametrize("name", ["METRIC_L1", "METRIC_Linf", "METRIC_Canberra", "METRIC_Jaccard"])
def test_an_unsupported_metric_is_named(string, name):
    with refused(name):
        faiss.index_factory(D, string, getattr(faiss, name))


@every_kind
@pytest.mark.parametrize("d", [-1, 0, 16385])
def test_a_dimension_out_of_range_is_named(string, d):
    with refused(f"dimension {d} .*16384"):
        faiss.index_factory(d, string)


@pytest.mark.parametrize(
    "cause, arguments",
    [
        ("quantizer is null", (None, D, 8)),
        ("quantizer has dimension 3", (faiss.IndexFlatL2(3), D, 8)),
        ("nlist is 0", (faiss.IndexFlatL2(D), D, 0)),
        ("nlist is -1", (faiss.IndexFlatL2(D), D, -1)),
        ("TQ8s", (faiss.IndexFlatL2(D), D, 8, 8)),
    ],
)
def test_the_constructor_names_a_bad_argument(cause, arguments):
    with refused(cause):
        faiss_tq.IndexIVFTQ(*arguments)


@every_kind
def test_a_misspelled_attribute_raises(string):
    with pytest.raises(AttributeError, match="cascade_margins"):
        filled(string).cascade_margins = 2
    with pytest.raises((AttributeError, TypeError), match="n_probe"):
        faiss_tq.SearchParametersIVFTQ(n_probe=2)


@every_kind
@pytest.mark.parametrize(
    "name, value", [("cascade_margin", -1), ("cascade_margin", np.nan), ("estimator", 7)]
)
def test_a_bad_search_setting_is_named(string, name, value):
    index = filled(string)
    with refused(name, index):
        index.search(XQ, 3, params=faiss_tq.SearchParametersIVFTQ(**{name: value}))
    with refused(name, index):
        setattr(index, name, value)
    with refused(name, index):
        faiss.ParameterSpace().set_index_parameter(index, name, value)


@ivf_kinds
@pytest.mark.parametrize(
    "name, value",
    [("nprobe", 0), ("parallel_mode", 9), ("metric_type", IP), ("nlist", 99), ("code_size", 3)],
)
def test_a_field_set_to_nonsense_is_named_and_can_be_set_back(string, name, value):
    index = filled(string)
    expected, before = index.search(XQ, 3), getattr(index, name)
    setattr(index, name, value)
    with refused(name):
        index.search(XQ, 3)
    setattr(index, name, before)
    check_same(index.search(XQ, 3), expected)


@ivf_kinds
def test_parameters_of_another_index_type_are_refused(string):
    with refused("SearchParametersIVF"):
        filled(string).search(XQ, 3, params=faiss.SearchParametersHNSW())


@every_kind
def test_a_nan_radius_is_refused(string):
    with refused("radius is NaN"):
        filled(string).range_search(XQ, np.nan)


@ivf_kinds
def test_a_list_that_does_not_exist_is_named(string):
    index, lists = filled(string), np.array([[0], [999]])
    index.nprobe = 1
    for call in [
        lambda: index.add_core(2, swig_ptr(XB), None, swig_ptr(lists)),
        lambda: index.search_preassigned(XQ[:2], 3, lists, None),
        lambda: index.reconstruct_from_offset(999, 0, swig_ptr(XB.copy())),
        lambda: index.invlists.list_size(999),
    ]:
        with refused("no list 999", index):
            call()


@ivf_kinds
def test_an_update_with_an_unknown_id_updates_nothing(string):
    index = filled(string)
    with refused("direct map", index):
        index.update_vectors(np.array([1]), XQ[:1])
    index.make_direct_map()
    with refused("id 5000 is not found", index):
        index.update_vectors(np.array([1, 5000]), XQ[:2])
    with refused("sequential ids", index):
        index.add_with_ids(XQ[:1], np.array([5000]))


@every_kind
@pytest.mark.parametrize("first, count", [(-1, 2), (999, 2), (0, 5000), (2**63 - 1, 2)])
def test_reconstructing_beyond_the_end_raises(string, first, count):
    with refused("ntotal is 1000"):
        filled(string).reconstruct_n(first, count)


@pytest.mark.parametrize("string", [FROZEN, FLAT])
def test_bytes_that_are_no_code_are_refused(string):
    index = filled(string)
    codes = index.sa_encode(XB)
    codes[600, 1:] = 0xFF
    for call in index.add_sa_codes, index.sa_decode:
        with refused("row 600 is not a TQ4s code", index):
            call(codes)


def test_a_code_of_a_list_that_does_not_exist_adds_nothing():
    index = filled(FROZEN)
    codes = np.tile(index.sa_encode(XB), (20, 1))
    codes[-1, 0] = 200
    with refused("list_no", index):
        index.add_sa_codes(codes)


def test_a_permutation_must_name_each_id_once():
    index = filled(FLAT)
    for cause, order in ("repeats id 0", np.arange(1000) % 999), ("id 1000", np.arange(1, 1001)):
        with refused(cause, index):
            index.permute_entries(order)


def with_seed(seed):
    index = faiss_tq.IndexIVFTQ(faiss.IndexFlatL2(D), D, 8, seed=seed)
    index.train(XB)
    return index


@pytest.mark.parametrize(
    "cause, make_other",
    [
        ("TQ4s .* against TQ5", lambda: filled("IVF8,TQ5")),  # Its codes have the same size.
        ("for L2 against .* for inner product", lambda: filled(FROZEN, IP)),
        ("seed 1234 .* seed 99", lambda: with_seed(99)),
        ("quantizers differ", lambda: filled(FROZEN, x=XB[::-1] + 1)),
        ("nlist", lambda: filled("IVF4,TQ4s")),
        ("another IndexIVFTQ", lambda: filled("IVF8,SQ8")),
    ],
)
def test_codes_that_mean_something_else_do_not_merge(cause, make_other):
    index, other = filled(FROZEN), make_other()
    with refused(cause, index, other):
        index.merge_from(other, 0)
    with refused(cause, index, other):
        index.copy_subset_to(other, 0, 0, 100)


def test_flat_codes_that_mean_something_else_do_not_merge():
    index = filled(FLAT)
    for other in faiss_tq.IndexTQ(D, seed=99), filled("TQ5"), filled(FLAT, IP):
        with refused("codes differ", index, other):
            index.merge_from(other)


@pytest.mark.parametrize("string", [FROZEN, FLAT])
def test_an_index_does_not_merge_with_itself(string):
    index = filled(string)
    with refused("another", index):
        index.merge_from(index, 0)


def test_indexes_that_share_their_lists_do_not_merge():
    index, other = filled(FROZEN), trained(FROZEN)
    other.replace_invlists(index.invlists, False)
    with refused("share their inverted lists", index):
        index.merge_from(other, 0)


def test_a_merge_from_read_only_lists_is_undone():
    index, other, owner = filled(FROZEN), trained(FROZEN), filled(FROZEN)
    other.replace_invlists(faiss.SliceInvertedLists(owner.invlists, 0, 8), True)
    other.ntotal = owner.ntotal
    with refused("not implemented", index, owner):
        index.merge_from(other, 0)


@pytest.mark.parametrize("subset", [(1, 0, 0), (2, 5, 2), (2, 0, 5000), (3, 0, 0), (3, 2, 2)])
def test_an_impossible_subset_is_refused(subset):
    index, part = filled(FROZEN), trained(FROZEN)
    with refused("copy_subset_to needs", index, part):
        index.copy_subset_to(part, *subset)


def test_a_short_range_of_elements_is_counted_right():
    index = filled(FROZEN)
    for first in range(100, 130):
        part = faiss_tq.IndexIVFTQ(index.quantizer, D, 8)
        index.copy_subset_to(part, faiss.InvertedLists.SUBSET_TYPE_ELEMENT_RANGE, first, first + 1)
        assert part.ntotal == part.invlists.compute_ntotal() > 0


@every_kind
def test_an_error_on_an_openmp_thread_is_raised_and_does_not_abort(string):
    def selector(label):
        raise KeyError(label)

    index = filled(string)
    faiss.omp_set_num_threads(3)
    failing = faiss.PyCallbackIDSelector(selector)
    with pytest.raises((KeyError, RuntimeError)):
        index.search(XQ, 3, params=faiss.SearchParametersIVF(nprobe=8, sel=failing))
    with pytest.raises((KeyError, RuntimeError)):
        index.remove_ids(failing)
    assert index.ntotal == len(XB)
    check_scores(index, XQ, XB)


@every_kind
def test_a_selector_that_changes_the_index_raises_and_does_not_hang(string):
    index = filled(string)
    meddler = faiss.PyCallbackIDSelector(lambda label: index.add(XQ))
    with refused("cannot be changed", index):
        index.search(XQ[:1], 3, params=faiss.SearchParametersIVF(sel=meddler))


@pytest.mark.parametrize("string", ["TQ4,Refine(IDMap,TQ8)", "IVF4,TQ4,Refine(RR8,IDMap2,Flat)"])
def test_an_id_map_is_refused_as_the_refine_index(string):
    with pytest.raises(RuntimeError, match="IDMap cannot be the refine index"):
        faiss.index_factory(8, string)


@pytest.mark.parametrize("lists", ["IVF16", "IVF16_HNSW8"])
def test_spill_without_residuals_trains_and_is_refused_until_it_is_off(lists):
    x = np.random.default_rng(0).normal(size=(1000, 16)).astype("float32")
    index = faiss.index_factory(16, f"{lists},TQ8_spill2")
    index.by_residual = False
    index.train(x)
    with pytest.raises(RuntimeError, match="spill needs by_residual"):
        index.add(x)
    index.spill, index.recall_target = 1, 0.9
    index.add(x)
    assert index.search(x[:3], 1)[1].tolist() == [[0], [1], [2]]
