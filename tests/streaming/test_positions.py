"""Removal keeps labels right where ids are positions, and where an id is in the index twice."""

import faiss
import numpy as np
import pytest

import faiss_tq

D = 16
X = np.random.default_rng(0).normal(size=(3000, D)).astype("float32")
CODES = ["TQ8", "TQ8_adaptive"]
MAPS = [faiss.DirectMap.NoMap, faiss.DirectMap.Array, faiss.DirectMap.Hashtable]


def trained(string, kind=faiss.DirectMap.NoMap):
    index = faiss.index_factory(D, string)
    if not index.is_trained:
        index.train(X)
    ivf = faiss.extract_index_ivf(index)
    ivf.nprobe = 8
    ivf.set_direct_map_type(kind)
    return index


def reloaded(index):
    return faiss.deserialize_index(faiss.serialize_index(index))


@pytest.mark.parametrize("kind", MAPS)
@pytest.mark.parametrize("code", CODES)
def test_positional_ids_follow_a_flat_index(code, kind):
    index, flat = trained(f"IVF8,{code}", kind), faiss.IndexFlatL2(D)
    index.positional_ids = True
    rng = np.random.default_rng(1)
    for batch in np.split(X, 5):
        gone = rng.integers(flat.ntotal + 700, size=150)
        for each in index, flat:
            each.add(batch)
        assert index.remove_ids(gone) == flat.remove_ids(gone)
        index = reloaded(index)
        left = flat.reconstruct_n()
        np.testing.assert_array_equal(index.search(left, 1)[1].ravel(), np.arange(len(left)))
        if kind != faiss.DirectMap.NoMap:
            rows = index.reconstruct_batch(np.arange(len(left)))
            np.testing.assert_allclose(rows, left, atol=0.1)


@pytest.mark.parametrize("wrapper", ["IDMap,", "IDMap2,", "IDMap2,RR16,"])
@pytest.mark.parametrize("code", CODES)
def test_removal_through_an_id_map_keeps_every_label(wrapper, code):
    index, ids = trained(f"{wrapper}IVF8,{code}", faiss.DirectMap.Array), np.arange(3000) * 3 + 7
    index.add_with_ids(X[:2000], ids[:2000])
    assert index.remove_ids(ids[:2000:3]) == 667
    index.add_with_ids(X[2000:], ids[2000:])
    kept = np.setdiff1d(np.arange(3000), np.arange(0, 2000, 3))
    np.testing.assert_array_equal(reloaded(index).search(X[kept], 1)[1].ravel(), ids[kept])
    if "2" in wrapper:
        np.testing.assert_allclose(index.reconstruct_batch(ids[kept]), X[kept], atol=0.1)


def test_positions_shift_in_array_lists_too():
    index = trained("IVF8,TQ8")
    index.replace_invlists(faiss.ArrayInvertedLists(8, index.code_size), True)
    index.positional_ids = True
    index.add(X)
    index.remove_ids(np.arange(100))
    np.testing.assert_array_equal(index.search(X[100:], 1)[1].ravel(), np.arange(2900))


def test_only_an_index_with_positional_ids_needs_the_second_format(tmp_path):
    index, path = trained("IVF8,TQ8"), str(tmp_path / "a.index")
    assert index.positional_ids is False
    for index.positional_ids, version in (False, 1), (True, 2), (False, 1):
        faiss.write_index(index, path)
        assert faiss_tq.verify(path) == version


def test_ids_that_are_no_positions_are_refused_and_nothing_is_lost():
    chosen, repeated = trained("IVF8,TQ8"), trained("IVF8,TQ8")
    chosen.add_with_ids(X[:10], np.arange(10) + 5)
    repeated.add_with_ids(X[:10], np.arange(10) // 2)
    for index, cause in (chosen, "is no position"), (repeated, "twice"):
        index.positional_ids = True
        with pytest.raises(RuntimeError, match=cause):
            index.remove_ids(np.array([2, 6]))
        with pytest.raises(RuntimeError, match="positional_ids"):
            index.add_with_ids(X[:1], np.array([77]))
        assert index.ntotal == 10


@pytest.mark.parametrize("code", CODES)
def test_an_id_that_was_added_twice_is_removed_or_updated_whole(code):
    index, ids = trained(f"IVF8,{code}", faiss.DirectMap.Hashtable), np.arange(1000)
    index.add_with_ids(X[:1000], ids)
    index.add_with_ids(X[1000:2000], ids)
    assert index.remove_ids(ids[:600]) == 1200
    index.update_vectors(ids[600:], X[2000:2400])
    assert index.ntotal == 400
    np.testing.assert_allclose(index.reconstruct_batch(ids[600:]), X[2000:2400], atol=0.1)
    assert index.remove_ids(ids) == 400


@pytest.mark.parametrize("positional", [False, True])
@pytest.mark.parametrize("string", ["IDMap,IVF8,TQ8", "IDMap2,RR16,IVF8,TQ8_spill2"])
def test_a_merge_through_an_id_map_keeps_the_labels(string, positional):
    index, labels = trained(string), 5 + 3 * np.arange(len(X))
    faiss.extract_index_ivf(index).positional_ids = positional
    other = faiss.clone_index(index)
    index.add_with_ids(X[:1000], labels[:1000])
    other.add_with_ids(X[1000:], labels[1000:] - 2)
    index.merge_from(other, 2)
    assert (index.ntotal, other.ntotal) == (len(X), 0)
    assert index.remove_ids(labels[:10]) == 10
    np.testing.assert_array_equal(index.search(X[10:], 1)[1].ravel(), labels[10:])


def test_a_subset_is_not_copied_among_positions():
    source, target = trained("IVF8,TQ8"), trained("IVF8,TQ8")
    source.add(X)
    target.positional_ids = True
    with pytest.raises(RuntimeError, match="positional_ids"):
        source.copy_subset_to(target, 0, 10, 50)
    assert target.ntotal == 0


def test_a_selector_under_a_refinement_and_an_id_map_works_as_documented():
    index, labels = trained("IDMap,IVF8,TQ8,RFlat"), 10_000 + np.arange(len(X))
    index.add_with_ids(X, labels)
    wanted = faiss.IDSelectorRange(10_100, 10_200)
    base = faiss.SearchParametersIVF(nprobe=8, sel=faiss.IDSelectorTranslated(index, wanted))
    params = faiss.IndexRefineSearchParameters(base_index_params=base)
    found = index.search(X[:5], 100, params=params)[1]
    assert (np.sort(found) == labels[100:200]).all()
