"""What a clone keeps that a file does not, and pickles in a process that knows only FAISS."""

import copy
import gc
import pickle
import subprocess
import sys

import faiss
import numpy as np
import pytest

import faiss_tq

D = 16
X = np.random.default_rng(0).normal(size=(600, D)).astype("float32")


def filled(index):
    index = faiss.index_factory(D, index) if isinstance(index, str) else index
    index.train(X)
    if isinstance(index, faiss.IndexIDMap):
        index.add_with_ids(X, 7 * np.arange(len(X)))
    else:
        index.add(X)
    return index


def check_same_results(index, expected):
    np.testing.assert_array_equal(index.search(X[:20], 5), expected)


def numbers_of(thing):
    """Every field of a FAISS object that holds a number or a flag."""
    fields = {name: getattr(thing, name) for name in dir(thing) if "own" not in name}
    return {name: value for name, value in fields.items() if isinstance(value, int | float)}


UNPICKLE = """
import pickle, sys
index, x = pickle.load(sys.stdin.buffer)
pickle.dump(index.search(x, 5), sys.stdout.buffer)
"""


def search_in_new_process(index, protocol=None):
    sent = pickle.dumps((index, X[:20]), protocol)
    result = subprocess.run([sys.executable, "-c", UNPICKLE], input=sent, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
    return pickle.loads(result.stdout)


@pytest.mark.parametrize(
    "description",
    ["L2norm,IVF4,TQ4s_adaptive", "IDMap,TQ4s", "IDMap2,IVF4,TQ4s,RFlat", "SQ8,Refine(TQ8)"],
)
def test_wrapped_index_unpickles_where_the_plugin_is_not_imported(description):
    index = filled(description)
    check_same_results(index, search_in_new_process(index))


def test_oldest_pickle_protocol_imports_the_plugin_too():
    index = filled("TQ4s,RFlat")
    check_same_results(index, search_in_new_process(index, protocol=0))


def test_inner_index_that_was_not_downcast_imports_the_plugin_too():
    index = filled("IDMap,TQ4s")
    assert type(index.index) is faiss.Index
    check_same_results(index.index, search_in_new_process(index.index))


def test_pickle_of_a_stock_index_does_not_need_the_plugin():
    assert b"faiss_tq" not in pickle.dumps(filled("L2norm,IVF4,SQ8"))


def test_subclass_keeps_its_own_way_of_pickling():
    class Sized(faiss.IndexIDMap):
        def __reduce__(self):
            return int, (self.d,)

    assert copy.copy(Sized(faiss_tq.IndexTQ(D))) == D


@pytest.mark.parametrize("description", ["IVF4,TQ4s", "IDMap,L2norm,IVF4,TQ4s_adaptive,RFlat"])
def test_clone_keeps_every_clustering_parameter(description):
    index = faiss.index_factory(D, description)
    ivf = faiss.extract_index_ivf(index)
    for name, value in numbers_of(ivf.cp).items():
        setattr(ivf.cp, name, not value if isinstance(value, bool) else value + 1)
    index.verbose = ivf.verbose = True
    twin = faiss.clone_index(index)
    assert numbers_of(faiss.extract_index_ivf(twin).cp) == numbers_of(ivf.cp)
    assert numbers_of(faiss.extract_index_ivf(twin)) == numbers_of(ivf)
    assert numbers_of(twin) == numbers_of(index)


def test_clone_trains_with_the_clustering_index():
    index, assigner = faiss.index_factory(D, "IVF4,TQ4s"), faiss.IndexFlatL2(D)
    index.clustering_index = assigner
    twin = faiss.clone_index(index)
    del index
    twin.train(X)
    np.testing.assert_array_equal(assigner.reconstruct_n(), twin.quantizer.reconstruct_n())


def test_clone_keeps_the_flags_of_an_hnsw_quantizer():
    index = filled("IVF8_HNSW8,TQ4s")
    graph = faiss.downcast_index(index.quantizer)
    graph.hnsw.check_relative_distance = graph.hnsw.search_bounded_queue = False
    graph.keep_max_size_level0 = True
    twin = faiss.clone_index(index)
    copied = faiss.downcast_index(twin.quantizer)
    assert not copied.hnsw.check_relative_distance and not copied.hnsw.search_bounded_queue
    assert copied.keep_max_size_level0
    check_same_results(twin, index.search(X[:20], 5))


@pytest.mark.parametrize(
    "description",
    [
        "OPQ2,IVF4,TQ4s",
        "L2norm,OPQ2,TQ4s,RFlat",
        "IVF16(RCQ2x2),TQ4s",
        "IMI2x2,TQ4s",
        "PCAR8,IVF4,TQ4s",
        "RR16,IVF4,TQ4s,Refine(SQ8)",
        "IVF4,TQ4s,Refine(RQ2x4)",
        "RaBitQ,Refine(TQ8)",
        "IVF4,PQ4x4fs,Refine(TQ8)",
    ],
)
def test_clone_of_an_untrained_index_trains_as_the_original_does(description):
    index = faiss.index_factory(D, description)
    if "OPQ" in description:
        chain = getattr(index, "base_index", index)
        chain = faiss.downcast_index(chain).chain
        faiss.downcast_VectorTransform(chain.at(chain.size() - 1)).niter = 1
    twin = faiss.clone_index(index)
    expected = filled(index).search(X[:20], 5)
    assert (twin.is_trained, twin.ntotal) == (False, 0)
    del index
    gc.collect()
    check_same_results(filled(twin), expected)


@pytest.mark.parametrize("base", ["ITQ,TQ4s", "IVF4,ITQ,SH", "IVF4,PQ4x4fs", "HNSW8"])
def test_clone_of_a_filled_index_outlives_it(base):
    index = filled(f"{base},Refine(TQ8)")
    twin, expected = faiss.clone_index(index), index.search(X[:20], 5)
    del index
    gc.collect()
    check_same_results(twin, expected)
    twin.add(X)
    assert twin.ntotal == 2 * len(X)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: faiss.IndexRefine(inner, faiss.IndexFlatL2(D)),
        lambda inner: faiss.IndexRefinePanorama(inner, faiss.IndexFlatL2Panorama(D, 2, 1)),
        lambda inner: faiss.IndexIVFIndependentQuantizer(
            faiss.IndexFlatL2(D), inner, faiss.RandomRotationMatrix(D, D)
        ),
    ],
)
def test_clone_of_a_hand_built_wrapper_keeps_its_class_and_outlives_it(wrap):
    index = filled(wrap(faiss.index_factory(D, "IVF4,TQ4s")))
    twin, expected, cls = faiss.clone_index(index), index.search(X[:20], 5), type(index)
    index.reset()
    del index
    gc.collect()
    assert type(twin) is cls
    check_same_results(twin, expected)


@pytest.mark.parametrize("coarse", ["Flat", "HNSW8"])
def test_clone_owns_a_quantizer_that_was_mapped(coarse, tmp_path):
    centroids, path = faiss.index_factory(D, coarse), str(tmp_path / "centroids")
    centroids.add(X[:8])
    faiss.write_index(centroids, path)
    index = filled(faiss_tq.IndexIVFTQ(faiss.read_index(path, faiss.IO_FLAG_MMAP_IFC), D, 8))
    twin = faiss.clone_index(index)
    quantizer = faiss.downcast_index(twin.quantizer)
    assert faiss.downcast_index(getattr(quantizer, "storage", quantizer)).codes.is_owned
    check_same_results(twin, index.search(X[:20], 5))
