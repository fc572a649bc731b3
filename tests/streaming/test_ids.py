"""Any 64-bit ids, repeated ones too, serve removal, update, reconstruction and filters."""

import faiss
import numpy as np
import pytest

import faiss_tq
from tests.streaming.clouds import D, cloud, contents, list_sizes

N = 3000
X, NEW, QUERIES = cloud(N), cloud(N, seed=1), cloud(4, seed=2)
HASHED = np.random.default_rng(0).integers(-(2**63), 2**63, N)
HASHED[:2] = -(2**63), 2**63 - 2
IDS = {
    "dense": np.arange(N),
    "repeated": np.arange(N) % 600,
    "hashed": HASHED,
    "hashed and repeated": HASHED[np.arange(N) % 600],
    "alike in their low bits": np.arange(N) << 40,
}
SPELLINGS = ["IVF16,TQ8", "IVF16,TQ8_spill2", "IVF16,TQ8_adaptive", "IVFauto,TQ8"]


def filled(spelling, ids):
    index = faiss.index_factory(D, spelling)
    index.train(X)
    index.recall_target = 0
    index.set_direct_map_type(faiss.DirectMap.Hashtable)
    for rows in np.split(np.arange(N), 5):
        index.add_with_ids(X[rows], ids[rows])
    return index


@pytest.fixture(scope="module", params=[(s, ids) for s in SPELLINGS for ids in IDS], ids=" ".join)
def original(request):
    spelling, ids = request.param
    return filled(spelling, IDS[ids]), IDS[ids]


@pytest.fixture
def case(original):
    return faiss.clone_index(original[0]), original[1]


def assert_close(got, expected):
    assert ((got - expected) ** 2).sum(axis=-1).max() < 1e-3


def everything(index, selector=None):
    """The ids and the distances of all that passes, for each query."""
    params = faiss.SearchParametersIVF(nprobe=index.nlist * 16, sel=selector)
    distances, labels = index.search(QUERIES, index.ntotal, params=params)
    return [(ids[row < 1e30], row[row < 1e30]) for ids, row in zip(labels, distances, strict=True)]


def assert_holds(index, ids, x, selector=None):
    for query, (found, distances) in zip(QUERIES, everything(index, selector), strict=True):
        exact = ((x - query) ** 2).sum(axis=1)
        ours, theirs = np.lexsort([distances, found]), np.lexsort([exact, ids])
        np.testing.assert_array_equal(found[ours], ids[theirs])
        np.testing.assert_allclose(distances[ours], exact[theirs], atol=0.03)


def test_reconstruct_gives_the_latest_vector_of_an_id(case, tmp_path):
    index, ids = case
    path = str(tmp_path / "index")
    faiss.write_index(index, path)
    for each in index, faiss.read_index(path), faiss.read_index(path, faiss.IO_FLAG_MMAP):
        assert_close(each.reconstruct_batch(ids[-600:]), X[-600:])


@pytest.mark.parametrize("kind", [faiss.IDSelectorArray, faiss.IDSelectorBatch])
@pytest.mark.parametrize("count", [3, 400])
def test_removal_takes_every_vector_of_an_id(case, kind, count):
    index, ids = case
    chosen = np.concatenate([ids[:count], ids[:1], [123_456_789]])
    gone = np.isin(ids, chosen)
    assert index.remove_ids(kind(chosen)) == gone.sum()
    assert_holds(index, ids[~gone], X[~gone])
    with pytest.raises(RuntimeError, match="not found"):
        index.reconstruct(int(ids[0]))
    index.add_with_ids(NEW[:count], ids[:count])
    assert_close(index.reconstruct_batch(ids[:count]), NEW[:count])


def test_an_update_leaves_one_vector_of_an_id(case):
    index, ids = case
    index.update_vectors(ids[:300].copy(), NEW[:300])
    kept = ~np.isin(ids, ids[:300])
    assert_holds(index, np.r_[ids[:300], ids[kept]], np.r_[NEW[:300], X[kept]])
    assert_close(index.reconstruct_batch(ids[:300]), NEW[:300])


def random_filter(rng, ids, depth):
    """A selector of FAISS's own parts, and the mask of the ids that it passes."""
    if depth > 0:
        (a, in_a), (b, in_b) = (random_filter(rng, ids, rng.integers(depth)) for _ in range(2))
        return [
            (faiss.IDSelectorAnd(a, b), in_a & in_b),
            (faiss.IDSelectorOr(a, b), in_a | in_b),
            (faiss.IDSelectorXOr(a, b), in_a ^ in_b),
            (faiss.IDSelectorNot(a), ~in_a),
        ][rng.integers(4)]
    listed = np.append(rng.choice(ids, rng.choice([1, 10, 100, 2000])), -77)
    ranked, first = np.sort(ids), rng.integers(len(ids))
    low, high = ranked[[first, min(first + rng.choice([0, 20, 2000]), len(ids) - 1)]].tolist()
    bits = rng.random(8 * rng.integers(1, 500)) < rng.choice([0.01, 0.5])
    return [
        (faiss.IDSelectorArray(listed), np.isin(ids, listed)),
        (faiss.IDSelectorBatch(listed), np.isin(ids, listed)),
        (faiss.IDSelectorRange(low, high), (low <= ids) & (ids < high)),
        (
            faiss.IDSelectorBitmap(np.packbits(bits, bitorder="little")),
            np.isin(ids, np.flatnonzero(bits)),
        ),
        (faiss.IDSelectorAll(), np.ones(len(ids), bool)),
    ][rng.choice(5, p=[0.25, 0.25, 0.25, 0.2, 0.05])]


def test_and_or_xor_and_not_pass_what_numpy_passes(case):
    index, ids = case
    rng, kept = np.random.default_rng(0), ~np.isin(ids, ids[5:600:7])
    index.remove_ids(ids[~kept])  # Free slots must pass no filter, a negated one included.
    ids, x = ids[kept], X[kept]
    all_found = everything(index)
    for trial in range(40):
        selector, passes = random_filter(rng, ids, trial % 4)
        if trial % 5 == 0:
            assert_holds(index, ids[passes], x[passes], selector)
        # Under a target this high, few vectors are scored directly and many by probing.
        aimed = faiss_tq.SearchParametersIVFTQ(recall_target=0.9, sel=selector)
        distances, labels = index.search(QUERIES, 5, params=aimed)
        for (found, _), row, got in zip(all_found, distances, labels, strict=True):
            best = found[np.isin(found, ids[passes])][:5]
            assert (row < 1e30).sum() == len(best) and np.isin(got[row < 1e30], ids[passes]).all()
            assert passes.sum() > 10 or sorted(got[row < 1e30]) == sorted(best)


def test_and_or_xor_and_not_remove_what_numpy_removes(original):
    whole, ids = original
    rng = np.random.default_rng(1)
    for trial in range(16):
        index, (selector, passes) = faiss.clone_index(whole), random_filter(rng, ids, 1 + trial % 3)
        assert index.remove_ids(selector) == passes.sum()
        lists = index.invlists
        left = [
            faiss.rev_swig_ptr(lists.get_ids(i), int(n))
            for i, n in enumerate(list_sizes(index))
            if n
        ]
        assert sorted(np.concatenate([ids[:0], *left])) == sorted(ids[~passes])


@pytest.mark.parametrize("ids", ["hashed", "repeated"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_hashtable_that_python_reads_is_current(spelling, ids):
    index, ids = filled(spelling, IDS[ids]), IDS[ids]
    direct_map = index.direct_map
    assert isinstance(direct_map, faiss.DirectMap)
    index.remove_ids(ids[:100])
    keys, vector = np.unique(ids[~np.isin(ids, ids[:100])])[::20].tolist(), np.empty(D, np.float32)
    places = [direct_map.get(key) for key in keys]
    for key, place in zip(keys, places, strict=True):
        assert index.invlists.get_single_id(*divmod(place, 2**32)) == key
        index.reconstruct_from_offset(*divmod(place, 2**32), faiss.swig_ptr(vector))
        np.testing.assert_array_equal(vector, index.reconstruct(key))
    with pytest.raises(RuntimeError, match="not found"):
        direct_map.get(int(ids[0]))
    assert direct_map.hashtable is not None  # Python cannot look inside, but FAISS's `get` does.
    assert [faiss.DirectMap.get(direct_map, key) for key in keys] == places


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_array_that_python_reads_is_current(spelling):
    index = faiss.index_factory(D, spelling)
    index.train(X)
    index.make_direct_map()
    for x in np.split(X, 3):
        index.add(x)
        index.update_vectors(np.arange(50), x[:50])
        places = faiss.vector_to_array(index.direct_map.array).tolist()
        found = [index.invlists.get_single_id(*divmod(place, 2**32)) for place in places]
        assert found == list(range(index.ntotal))


def test_the_latest_vector_of_an_id_outlasts_a_change_of_spill():
    index = filled("IVF16,TQ8", IDS["repeated"])
    for index.spill in 2, 3, 1:
        assert_close(index.reconstruct_batch(np.arange(600)), X[-600:])


@pytest.mark.parametrize("kind", ["Array", "Hashtable"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_ids_are_still_found_after_a_direct_write_that_moves_nothing(spelling, kind):
    index = faiss.index_factory(D, spelling)
    index.train(X)
    index.positional_ids = True
    index.set_direct_map_type(getattr(faiss.DirectMap, kind))
    index.add(X)
    lists = index.invlists
    lists.update_entry(0, 0, lists.get_single_id(0, 0), lists.get_single_code(0, 0))
    if index.spill > 1:
        index.spill = 1
    assert_close(index.reconstruct_batch(np.arange(N)), X)
    assert lists.get_single_id(*divmod(index.direct_map.get(7), 2**32)) == 7
    assert index.remove_ids(np.arange(10)) == 10
    assert_close(index.reconstruct_batch(np.arange(N - 10)), X[10:])


@pytest.mark.parametrize("template", ["IDMap,{}", "IDMap2,{}", "IDMap,{},RFlat"])
@pytest.mark.parametrize("spelling", ["IVF4,TQ4_adaptive", "IVFauto,TQ4"])
def test_emptied_lists_go_under_a_wrapper(spelling, template):
    index = faiss.index_factory(D, template.format(spelling))
    ivf, ids = faiss.extract_index_ivf(index), np.arange(12_000) * 5
    x = np.concatenate([cloud(9000), cloud(3000, world=1)])
    index.train(x)
    index.add_with_ids(x, ids)
    before = ivf.nlist
    for leaving in np.split(ids[:9000], 9):
        index.remove_ids(leaving)
    assert ivf.nlist < 0.7 * before and (list_sizes(ivf) == 0).mean() < 0.05
    ivf.recall_target = 0
    assert ((contents(ivf)[1] - x[9000:]) ** 2).sum(axis=1).mean() < 0.01
    np.testing.assert_array_equal(
        faiss.vector_to_array(faiss.downcast_index(index).id_map), ids[9000:]
    )
