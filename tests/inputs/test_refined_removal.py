"""`remove_ids` under a refine index: every vector that stays is found under its own id."""

import faiss
import numpy as np
import pytest

import faiss_tq

D, N = 16, 600
X = np.random.default_rng(0).normal(size=(N, D)).astype("float32")
LABELS = 1000 + 7 * np.random.default_rng(1).permutation(N)
GONE = np.arange(N) % 3 == 0

BASES = pytest.mark.parametrize("base", ["TQ4s", "IVF4,TQ4s", "IVF4,TQ4s_adaptive"])
COPIES = {
    "built": lambda index: index,
    "loaded": lambda index: faiss.deserialize_index(faiss.serialize_index(index)),
    "cloned": faiss.clone_index,
}


def add(index, x, labels):
    if isinstance(index, faiss.IndexIDMap):
        index.add_with_ids(x, labels)
    else:
        index.add(x)


def filled(index, x=X):
    index = faiss.index_factory(x.shape[1], index) if isinstance(index, str) else index
    index.train(x)
    add(index, x, LABELS)
    if ivf := faiss.try_extract_index_ivf(index):
        ivf.nprobe = ivf.nlist
    return index


def ids_of(index, rows):
    return LABELS[rows] if isinstance(index, faiss.IndexIDMap) else np.arange(len(rows))


def check_holds(index, rows):
    scores, labels = index.search(X[rows], 4)
    assert index.ntotal == len(rows)
    np.testing.assert_array_equal(labels[:, 0], ids_of(index, rows))
    assert scores[:, 0].max() < 0.1


def check_removes(index):
    rows = np.arange(N)
    assert index.remove_ids(np.append(ids_of(index, rows)[GONE], [-1, 10**9])) == GONE.sum()
    check_holds(index, rows[~GONE])
    add(index, X[GONE], LABELS[GONE])
    rows = np.append(rows[~GONE], rows[GONE])
    assert index.remove_ids(ids_of(index, rows)[:5]) == 5
    check_holds(COPIES["loaded"](index), rows[5:])


@BASES
@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize(
    "wrappers",
    ["{},RFlat", "{},Refine(TQ8)", "IDMap,{},Refine(SQ8)", "IDMap2,L2norm,RR16,{},RFlat"],
)
def test_vectors_that_stay_keep_their_ids(base, wrappers, copy):
    index = faiss.index_factory(D, wrappers.format(base))
    check_removes(COPIES[copy](filled(index)))


@BASES
def test_wrappers_built_by_hand_remove_in_any_nesting(base):
    inner = faiss.IndexRefine(faiss.index_factory(D, base), faiss_tq.IndexTQ(D, 7))
    rotated = faiss.IndexPreTransform(faiss.RandomRotationMatrix(D, D), inner)
    check_removes(filled(faiss.IndexIDMap2(faiss.IndexRefineFlat(rotated))))


@BASES
def test_transform_around_an_id_map_removes(base):
    labelled = faiss.index_factory(D, f"IDMap,{base},RFlat")
    index = faiss.IndexPreTransform(faiss.RandomRotationMatrix(D, D), labelled)
    index.train(X)
    index.add_with_ids(X, LABELS)
    assert index.remove_ids(LABELS[GONE]) == GONE.sum()
    assert index.ntotal == labelled.ntotal == (~GONE).sum()
    np.testing.assert_array_equal(index.search(X[~GONE], 4)[1][:, 0], LABELS[~GONE])


def test_stock_flat_base_removes_beside_our_refine_index():
    check_removes(filled("SQ8,Refine(TQ8)"))


@BASES
def test_id_map2_reconstructs_what_stays_and_forgets_the_rest(base):
    index = filled(f"IDMap2,{base},RFlat")
    index.remove_ids(LABELS[GONE])
    np.testing.assert_array_equal(index.reconstruct_batch(LABELS[~GONE]), X[~GONE])
    with pytest.raises(RuntimeError, match="not found"):
        index.reconstruct(int(LABELS[0]))


@BASES
def test_nothing_or_everything_can_be_removed(base):
    index = filled(f"{base},RFlat")
    assert index.remove_ids(faiss.IDSelectorRange(N, 2 * N)) == 0
    assert index.remove_ids(faiss.IDSelectorAll()) == N
    assert index.remove_ids(faiss.IDSelectorAll()) == 0
    index.add(X)
    check_holds(index, np.arange(N))


def test_refresh_after_a_removal_reads_the_right_exact_vectors():
    index = filled("IVF4,TQ4s,RFlat")
    index.remove_ids(np.flatnonzero(GONE))
    ivf = faiss.extract_index_ivf(index)
    ivf.refresh()
    np.testing.assert_array_equal(ivf.search(X[~GONE], 1)[1][:, 0], np.arange((~GONE).sum()))


def check_refused(index, cause, sel=None):
    before = faiss.serialize_index(index)
    with pytest.raises(RuntimeError, match=cause):
        index.remove_ids(sel or faiss.IDSelectorAll())
    np.testing.assert_array_equal(faiss.serialize_index(index), before)


@pytest.mark.parametrize(
    "description, cause",
    [
        ("IVF4,SQ8,Refine(TQ8)", "would not shift"),
        ("IDMap,HNSW8,Refine(TQ8)", "such as a graph"),
        ("TQ4s,Refine(HNSW8)", "such as a graph"),
        ("PQ4x4fs,Refine(TQ8)", "fast-scan"),
        ("SQ8,RFlat", "not implemented"),
    ],
)
def test_part_that_cannot_remove_leaves_the_index_unchanged(description, cause):
    check_refused(filled(description), cause)


def test_parts_of_unequal_size_are_refused():
    index = filled("TQ4s,RFlat")
    index.refine_index.add(X[:1])
    check_refused(index, "600 vectors, but a part of it has 601")


def test_mapped_raw_vectors_are_refused_and_their_clone_removes(tmp_path):
    path, x = str(tmp_path / "index"), np.tile(X, 32)
    faiss.write_index(filled("IDMap2,TQ2,RFlat", x), path)
    mapped = faiss.read_index(path, faiss.IO_FLAG_MMAP_IFC)
    check_refused(mapped, "IO_FLAG_MMAP_IFC")
    for index in faiss.clone_index(mapped), faiss.read_index(path, faiss.IO_FLAG_MMAP):
        assert index.remove_ids(LABELS[GONE]) == GONE.sum()
        np.testing.assert_array_equal(index.search(x[~GONE], 4)[1][:, 0], LABELS[~GONE])


def test_selector_that_fails_leaves_the_index_unchanged():
    index = filled("IDMap,TQ4s,RFlat")
    before = faiss.serialize_index(index)
    with pytest.raises(ZeroDivisionError):
        index.remove_ids(faiss.PyCallbackIDSelector(lambda id: 1 / (id - int(LABELS[300]))))
    np.testing.assert_array_equal(faiss.serialize_index(index), before)


def test_selector_is_asked_once_for_each_vector():
    index, asked = filled("IDMap,TQ4s,RFlat"), []
    index.remove_ids(faiss.PyCallbackIDSelector(lambda id: asked.append(id) or len(asked) <= 10))
    assert asked == LABELS.tolist()
    check_holds(index, np.arange(10, N))
