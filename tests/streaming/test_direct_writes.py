"""FAISS's generic code may write to the inverted lists of any form of the index."""

import faiss
import numpy as np
import pytest
from faiss.contrib.inspect_tools import get_invlist

import faiss_tq

X = np.random.default_rng(0).normal(size=(5000, 16)).astype(np.float32)


def drifted(factory):
    index = faiss_tq.index_factory(16, factory)
    index.train(X)
    for rows in np.array_split(np.argsort(X[:, 0]), 10):
        index.add_with_ids(X[rows], rows)
    return index


def lists_of(index):
    return [get_invlist(index.invlists, list_no) for list_no in range(index.nlist)]


def put(index, list_no, ids, codes):
    index.invlists.add_entries(list_no, len(ids), faiss.swig_ptr(ids), faiss.swig_ptr(codes))


@pytest.mark.parametrize("map_type", [faiss.DirectMap.NoMap, faiss.DirectMap.Hashtable])
@pytest.mark.parametrize("flags", [0, faiss.IO_FLAG_MMAP])
@pytest.mark.parametrize("factory", ["IVF8,TQ8", "IVFauto,TQ8"])
def test_the_removal_loop_of_faiss_takes_only_what_is_selected(factory, flags, map_type, tmp_path):
    faiss.write_index(drifted(factory), str(tmp_path / "a.index"))
    index = faiss.read_index(str(tmp_path / "a.index"), flags)
    index.set_direct_map_type(map_type)
    index.add_with_ids(X[:1], np.array([len(X)]))
    assert index.direct_map.remove_ids(faiss.IDSelectorArray(np.arange(99)), index.invlists) == 99
    left = np.concatenate([ids for ids, _ in lists_of(index)])
    assert sorted(left) == list(range(99, len(X) + 1))


def test_codes_that_are_put_back_after_a_reset_of_the_lists_mean_the_same():
    index = drifted("IVFauto,TQ8_spill1")
    lists = lists_of(index)
    index.invlists.reset()
    for list_no, (ids, codes) in enumerate(lists):
        put(index, list_no, ids, codes)
    np.testing.assert_allclose(index.reconstruct_n(0, len(X)), X, atol=0.1)


@pytest.mark.parametrize("factory", ["IVFauto,TQ8", "IVFauto,TQ8_spill2", "IVF8,TQ8_spill2"])
def test_lists_that_were_reset_by_hand_take_other_vectors(factory):
    index = drifted(factory)
    index.invlists.reset()
    index.ntotal = 0
    index = faiss.clone_index(index)
    index.add(X + 3)
    assert (index.search(X[:200] + 3, 1)[1][:, 0] == np.arange(200)).mean() > 0.97


def test_codes_in_an_index_with_no_centroids_are_refused_and_not_dropped():
    index = faiss_tq.index_factory(16, "IVFauto,TQ8_spill1")
    put(index, 0, *lists_of(drifted("IVF8,TQ8"))[0])
    with pytest.raises(RuntimeError, match="no centroids yet; call reset"):
        index.add(X)
    index.reset()
    index.add(X)
    assert index.invlists.compute_ntotal() == len(X)
