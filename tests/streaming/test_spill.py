"""Further postings give a vector more ways in, and to everything else it is still in one list."""

import faiss
import numpy as np
import pytest

import faiss_tq
from tests.streaming.clouds import METRICS, D, build, ctrl_c_once, list_sizes, recall

STATS = faiss.cvar.indexIVF_stats


def spread(n, seed):
    """Unit vectors with no clusters, whose neighbours lie in many lists."""
    x = np.random.default_rng(seed).normal(size=(n, 12)) @ np.random.default_rng(0).normal(
        size=(12, D)
    )
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32)


X, QUERIES = spread(6000, 1), spread(200, 2)


def filled(spelling, metric=faiss.METRIC_L2, nprobe=3):
    index = build(spelling, X, metric)
    index.nprobe = nprobe
    return index


def saved(index):
    return faiss.serialize_index(index).tobytes()


def assert_same_answers(one, other):
    np.testing.assert_array_equal(one.search(QUERIES, 10), other.search(QUERIES, 10))


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "spelling", ["IVF64,TQ8{}", "IVF64,TQ4s{}", "IVF64_HNSW16,TQ8{}", "IVF64,TQ8{}_adaptive"]
)
def test_each_further_list_finds_more(spelling, metric):
    recalls = [
        recall(filled(spelling.format(f"_spill{n}"), metric, nprobe=2), X, QUERIES)
        for n in (1, 2, 4)
    ]
    assert recalls[0] + 0.08 < recalls[1] < recalls[2] - 0.05


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("bits", ["1", "3s", "8"])
def test_no_search_returns_a_vector_twice_and_scores_come_from_its_code(bits, metric):
    index, plain = filled(f"IVF16,TQ{bits}_spill4", metric), filled(f"IVF16,TQ{bits}", metric, 16)
    assert index.ntotal == list_sizes(index).sum() == len(X)
    np.testing.assert_array_equal(index.reconstruct_n(), plain.reconstruct_n())
    scores, labels = plain.search(QUERIES[:20], len(X))
    all_scores = np.take_along_axis(scores, np.argsort(labels), 1)
    for index.nprobe, k in (1, 10), (5, 100), (12, 5000):
        scores, labels = index.search(QUERIES[:20], k)
        for row, (found, got) in enumerate(zip(labels, scores, strict=True)):
            assert len(set(found)) == k
            np.testing.assert_array_equal(got, all_scores[row, found])
    limits, _, labels = index.range_search(QUERIES, 0.8 if metric else 0.6)
    assert len(labels) > len(QUERIES)
    assert all(len(set(row)) == len(row) for row in np.split(labels, limits[1:-1].astype(int)))


def test_ndis_and_max_codes_count_all_postings():
    index = filled("IVF16,TQ4s_spill3", nprobe=16)
    STATS.reset()
    index.search(QUERIES, 1)
    assert STATS.ndis == 3 * len(X) * len(QUERIES)
    index.max_codes = 900
    STATS.reset()
    index.search(QUERIES, 1)
    assert STATS.ndis == 900 * len(QUERIES)


@pytest.mark.parametrize("metric", METRICS)
def test_a_vector_in_the_unread_tail_of_a_list_is_still_found_from_an_earlier_list(metric):
    index = filled("IVF8,TQ4s_spill3", metric, nprobe=1)
    lists = index.search_preassigned(X[:8], len(X), np.arange(8)[:, None], None)[1]
    postings = [np.sort(ids[ids >= 0]) for ids in lists]  # Ids ascend in the order of arrival.
    queries, in_the_tail = QUERIES[:20], 0
    for query, (first, second) in zip(queries, index.quantizer.assign(queries, 2), strict=True):
        params = faiss.SearchParametersIVF(nprobe=8, max_codes=len(postings[first]) + 100)
        found = index.search(query[None], len(X), params=params)[1][0]
        assert sorted(found[found >= 0]) == sorted({*postings[first], *postings[second][:100]})
        homes = [index.invlists.get_single_id(int(second), i) for i in range(100, 300)]
        in_the_tail += np.isin(homes, found).sum()
    assert in_the_tail > 0


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("k", [1, 10, 700])
def test_results_depend_on_neither_the_batch_nor_the_threads(metric, k):
    index = filled("IVF16,TQ4s_spill3", metric, nprobe=5)
    index.cascade_margin = 1
    alone = [index.search(query[None], k)[1][0] for query in QUERIES]
    np.testing.assert_array_equal(alone, index.search(QUERIES, k)[1])


@pytest.mark.parametrize("spelling", ["IVF64,TQ8", "IVF64_HNSW16,TQ8", "IVF64,TQ8_adaptive"])
def test_the_attribute_works_from_the_codes_and_can_be_undone(spelling):
    index = filled(spelling)
    before = saved(index)
    index = faiss.deserialize_index(faiss.serialize_index(index))
    index.spill = 3
    assert "_spill3" in repr(index)
    as_built = recall(filled(f"{spelling}_spill3"), X, QUERIES)
    assert recall(index, X, QUERIES) == pytest.approx(as_built, abs=0.02)
    assert saved(index)[4] == 3
    index.spill = 1
    assert saved(index) == before
    assert before[4] == (3 if index.adaptive else 1)


def test_an_interrupted_change_of_spill_changes_nothing():
    index = build("IVF64,TQ2_spill2", np.tile(X, (10, 1)), trained_on=3000)
    before = saved(index)
    with pytest.raises(KeyboardInterrupt), ctrl_c_once(lambda: True):
        index.spill = 4
    assert saved(index) == before


@pytest.mark.parametrize("how", ["loaded", "mapped", "cloned"])
def test_a_copy_answers_and_changes_as_its_original(how, tmp_path):
    index, path = filled("IVF16,TQ4s_spill3"), str(tmp_path / "index")
    faiss.write_index(index, path)
    flags = faiss.IO_FLAG_MMAP if how == "mapped" else 0
    copy = faiss.clone_index(index) if how == "cloned" else faiss.read_index(path, flags)
    assert copy.spill == 3
    assert_same_answers(copy, index)
    for each in index, copy:
        each.add(QUERIES)
        each.remove_ids(np.arange(0, len(X), 3))
    assert_same_answers(copy, index)
    assert not np.isin(copy.search(QUERIES, 50)[1], np.arange(0, len(X), 3)).any()


def test_merging_gives_postings_by_the_spill_of_the_target():
    whole = filled("IVF64,TQ8_spill3")
    target, source = faiss.clone_index(whole), faiss.clone_index(whole)
    target.reset()
    source.spill = 1
    target.merge_from(source, 0)
    assert (target.spill, source.spill, source.ntotal) == (3, 1, 0)
    assert recall(target, X, QUERIES) == pytest.approx(recall(whole, X, QUERIES), abs=0.01)


def test_refresh_and_reset_keep_it():
    index = filled("IVF16,TQ8_spill2")
    index.refresh(64)
    assert recall(index, X, QUERIES) > recall(filled("IVF64,TQ8"), X, QUERIES) + 0.08
    index.reset()
    assert index.spill == 2 and (index.search(QUERIES, 1)[1] == -1).all()


@pytest.mark.parametrize("nlist", [1, 2])
def test_there_may_be_fewer_lists_than_it_asks_for(nlist):
    index = filled(f"IVF{nlist},TQ8_spill4", nprobe=1)
    assert recall(index, X, QUERIES) > 0.97


def test_a_change_behind_the_index_is_an_error_until_the_postings_are_made_again():
    index = filled("IVF16,TQ4s_spill2")
    index.ntotal -= index.invlists.list_size(3)
    index.invlists.resize(3, 0)
    for call in lambda: index.search(QUERIES, 1), lambda: index.add(X), lambda: saved(index):
        with pytest.raises(RuntimeError, match="changed directly.*set spill again"):
            call()
    index.spill = 2
    assert recall(index, X, QUERIES) > 0.7


@pytest.mark.parametrize("value", [0, 5, -1, 2**70])
def test_a_spill_out_of_range_is_refused_by_name(value):
    index = filled("IVF16,TQ1_spill2")
    with pytest.raises(RuntimeError, match=f"spill is {value}; it must be from 1 to 4"):
        index.spill = value
    assert index.spill == 2
    with pytest.raises(RuntimeError, match="spill"):
        faiss.index_factory(D, f"IVF16,TQ4_spill{value}")


@pytest.mark.parametrize(
    "spelling",
    ["TQ4_spill2", "IVF4,TQ4,Refine(TQ8_spill2)", "IVF4,TQ4_spill", "IVF4,TQ4_spill2_spill3"],
)
def test_a_spelling_without_meaning_is_refused(spelling):
    with pytest.raises(RuntimeError, match="_spill"):
        faiss.index_factory(D, spelling)


def test_what_has_no_room_for_spill_is_refused_by_name():
    with pytest.raises(RuntimeError, match="flat.*spill"):
        faiss_tq.IndexTQ(D).spill = 2
    index = filled("IVF16,TQ4s_spill2")
    arrays = faiss.ArrayInvertedLists(16, index.code_size)
    with pytest.raises(RuntimeError, match="set spill to 1"):
        index.replace_invlists(arrays)
    index.by_residual = False
    with pytest.raises(RuntimeError, match="spill needs by_residual"):
        index.search(QUERIES, 1)
    index.spill = 1
    index.replace_invlists(arrays)
    with pytest.raises(RuntimeError, match="spill needs the index's own"):
        index.spill = 2
