"""The Python classes and functions themselves, apart from what the indexes compute."""

import gc
import inspect
import pydoc
import subprocess
import sys
from pathlib import Path

import faiss
import numpy as np
import pytest

import faiss_tq

D = 16
X = np.random.default_rng(0).standard_normal((500, D), dtype=np.float32)


def filled(string):
    index = faiss.index_factory(D, string)
    index.train(X)
    index.add(X)
    return index


def test_repr_gives_the_string_and_the_state():
    untrained = faiss.index_factory(D, "IVF4,TQ3", faiss.METRIC_INNER_PRODUCT)
    assert (
        repr(untrained)
        == "<faiss_tq.IndexIVFTQ IVF4,TQ3: d=16, inner product, ntotal=0, untrained>"
    )
    assert repr(filled("TQ4s")) == "<faiss_tq.IndexTQ TQ4s: d=16, L2, ntotal=500>"


def test_everything_public_has_help_and_types():
    for name in faiss_tq.__all__:
        assert name.isupper() or inspect.getdoc(getattr(faiss_tq, name))
    text = pydoc.render_doc(faiss_tq.IndexIVFTQ, renderer=pydoc.plaintext)
    assert "Cluster the vectors again" in text and "nbits: int = 4" in text
    assert Path(faiss_tq.__file__).with_name("py.typed").exists()


def test_the_stub_lists_just_the_functions_of_the_extension():
    stub = Path(faiss_tq.__file__).with_name("_native.pyi").read_text()
    listed = {line[4 : line.index("(")] for line in stub.splitlines() if line.startswith("def ")}
    native = {name for name, _ in inspect.getmembers(faiss_tq._native, inspect.isbuiltin)}
    assert listed == native - {"bind_openmp", "declared_fields", "vtable_mismatch"}


def test_our_classes_stay_out_of_the_faiss_namespace():
    assert not {"IndexIVFTQ", "IndexTQ", "SearchParametersIVFTQ"} & set(dir(faiss))


def unaligned(x):
    shifted = np.frombuffer(bytearray(x.nbytes + 1), x.dtype, offset=1).reshape(x.shape)
    shifted[:] = x
    return shifted


@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        unaligned,
        lambda x: x.astype(np.float64),
        lambda x: x.astype(">f4"),
        lambda x: x.astype(np.int32),
        lambda x: np.repeat(x, 2, axis=0)[::2],
        lambda x: np.broadcast_to(x, x.shape),
    ],
)
def test_search_takes_any_array_as_faiss_does(convert):
    index, queries = filled("IVF4,TQ4s"), np.round(3 * X[:7])
    expected = faiss.IndexIVF.search(index, queries, 3)
    for found in index.search(queries, 3), index.search(convert(queries), 3):
        np.testing.assert_array_equal(found[0], expected[0])
        np.testing.assert_array_equal(found[1], expected[1])


@pytest.mark.parametrize("caught", [ValueError, AssertionError])
def test_a_lone_vector_is_told_the_shape_that_it_needs(caught):
    with pytest.raises(caught, match=r"\(n, 16\).*\(16,\)"):
        filled("TQ4s").search(X[0], 1)


def test_search_parameters_refuse_an_unknown_field():
    with pytest.raises(TypeError, match="nprobes"):
        faiss_tq.SearchParametersIVFTQ(nprobes=3)


def test_making_and_dropping_objects_leaves_swigs_table_of_types_alive():
    def references():
        gc.collect()
        return sys.getrefcount(sys.modules["swig_runtime_data5"].type_pointer_capsule)

    index = filled("IVF4,TQ4s")
    before = references()
    for _ in range(3):
        faiss.index_factory(D, "TQ4s,RFlat"), faiss.clone_index(index), faiss_tq.IndexTQ(D)
        faiss.deserialize_index(faiss.serialize_index(index))
        faiss.ParameterSpace(), faiss_tq.SearchParametersIVFTQ()
    assert references() == before


def test_proxies_that_take_over_their_objects_do_not_free_swigs_types():
    script = """if True:
        import gc, faiss, faiss_tq
        index = faiss.index_factory(4, "IVF1,TQ4s")
        index.train(faiss.rand((50, 4)))
        for _ in range(1000):
            index.get_InvertedListScanner().this.own(True)
        gc.collect()
        print(type(faiss.clone_index(index)).__name__)
    """
    output = subprocess.check_output([sys.executable, "-X", "dev", "-c", script], text=True)
    assert output.split() == ["IndexIVFTQ"]


def test_a_base_index_outlives_its_hand_built_refinement():
    alone, base = filled("IVF4,TQ4s"), faiss.index_factory(D, "IVF4,TQ4s")
    refinement = faiss.IndexRefineFlat(base)
    refinement.train(X)
    refinement.add(X)
    del refinement
    for index in alone, base:
        index.refresh()
    np.testing.assert_array_equal(base.reconstruct_n(), alone.reconstruct_n())


@pytest.mark.parametrize(
    "string, cause",
    [
        ("HNSW8,TQ4s", "HNSW"),
        ("HNSW8_TQ4s", "HNSW"),
        ("NSG8,TQ4s", "NSG"),
        ("IVF4(TQ8),Flat", "coarse quantizer"),
        ("IVF4(TQ8),TQ4s", "coarse quantizer"),
        ("IVF4,TQ2s,Refine(IVF4,TQ4)", "cannot be the refine index"),
        ("IVF4(Flat,TQ4s", "parentheses"),
        ("TQ4s,Refine)TQ8(", "parentheses"),
        ("IVF4,TQ99999999999", "not a TQ spelling"),
        ("Nonsense,TQ4s", "Nonsense"),
        ("L2norm," * 200 + "TQ4s", "longer than"),
    ],
)
def test_the_factory_names_what_it_cannot_build(string, cause):
    with pytest.raises(RuntimeError, match=f'cannot build ".*": .*{cause}'):
        faiss.index_factory(D, string)


def test_the_factory_tells_our_spellings_from_their_stock_neighbours():
    index = faiss.index_factory(D, "ITQ,IVF4,Flat,Refine(TQ8)")
    assert type(faiss.extract_index_ivf(index)) is faiss.IndexIVF
    assert type(faiss.downcast_index(index.refine_index)) is faiss_tq.IndexTQ
    index = faiss.index_factory(D, "TQ2,Refine(SQ8)")
    assert type(faiss.downcast_index(index.base_index)) is faiss_tq.IndexTQ
    assert type(faiss.downcast_index(index.refine_index)) is faiss.IndexScalarQuantizer


@pytest.mark.parametrize(
    "string, trained",
    [("IDMap,L2norm,IVF4,TQ4s_adaptive,RFlat", True), ("PCA8,IVF4,TQ4s_adaptive", False)],
)
def test_wrappers_need_training_only_if_a_part_does(string, trained):
    assert faiss.index_factory(D, string).is_trained == trained


def test_the_factory_can_leave_the_lists_to_the_caller():
    for code in "SQ8", "TQ4s":
        index = faiss.index_factory(D, f"IVF4,{code}", faiss.METRIC_L2, False)
        assert (index.invlists, index.own_invlists) == (None, False)
