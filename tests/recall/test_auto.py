"""`IVFauto` needs no training and no tuning."""

import faiss
import numpy as np
import pytest
from faiss.contrib import factory_tools
from recall_cases import IP, L2, SHAPES, D, build, draw, holds, recall

import faiss_tq

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_what_the_string_means():
    index = faiss.index_factory(D, "IVFauto,TQ8")
    assert index.is_trained and index.adaptive and index.spill > 1 and index.recall_target == 0.95
    assert "IVFauto,TQ8:" in repr(index) and "recall_target=0.95" in repr(index)
    assert factory_tools.get_code_size(D, "IVFauto,TQ8") == index.code_size


@pytest.mark.parametrize("spill", [1, 2, 3, 4])
def test_spill_overrides_its_choice_and_is_spelled_back(spill):
    index = faiss.index_factory(D, f"IVFauto,TQ6_spill{spill}")
    again = faiss.index_factory(D, factory_tools.reverse_index_factory(index))
    assert (again.spill, again.nbits, again.recall_target) == (spill, 6, 0.95)


@pytest.mark.parametrize("bad", ["IVFauto_HNSW32,TQ8", "IVFauto,Flat,Refine(TQ8)", "IVFautoTQ8"])
def test_what_it_cannot_mean_is_refused(bad):
    with pytest.raises(RuntimeError, match="IVFauto"):
        faiss.index_factory(D, bad)


def test_it_works_from_one_vector_on_and_train_is_harmless():
    x, queries = draw("smooth", 40)
    index = faiss.index_factory(D, "IVFauto,TQ8")
    assert (index.search(queries, 2)[1] == -1).all()
    for count in range(1, 41):
        index.train(x[:count])
        index.add(x[count - 1 : count])
        # Once there are more than k, the first pass may drop one.
        least = 100 if count <= 10 else 99
        assert recall(index.search(queries, 10)[1], x[:count], queries) >= least


@pytest.mark.parametrize(
    ("n", "batch"), [(1500, 7), (5000, 5000), (30_000, 30_000), (30_000, 1500)]
)
@pytest.mark.parametrize("metric", [L2, IP])
def test_its_target_holds_at_any_size_in_calls_of_any_size(n, batch, metric):
    x, queries = draw("smooth", n)
    index = faiss.index_factory(D, "IVFauto,TQ8", metric)
    for first in range(0, n, batch):
        index.add(x[first : first + batch])
        index.search(queries[:1], 1)
    holds(index, x, queries)
    assert 0.9 * min(n**0.5, n / 64) < index.nlist < 1.5 * min(5.6 * n**0.5, n / 64)


@pytest.mark.parametrize("shape", SHAPES)
def test_it_reaches_its_target_when_vectors_come_sorted(shape):
    x, queries = draw(shape, 20_000)
    x = x[np.argsort(x[:, 0])]
    index = faiss.index_factory(D, "IVFauto,TQ8")
    for batch in np.split(x, 4):
        index.add(batch)
        index.search(queries[:1], 1)
    assert recall(index.search(queries, 10)[1], x, queries) >= 94


def test_many_copies_of_one_vector():
    x = np.ones((6000, D), np.float32)
    scores, found = build("IVFauto,TQ8", x).search(x[:2], 10)
    assert (found >= 0).all() and np.allclose(scores, 0, atol=1e-3)


def test_it_works_behind_a_transform_and_an_id_map():
    x, queries = draw("lengths", 8000)
    index = faiss.index_factory(D, "IDMap2,L2norm,IVFauto,TQ8", IP)
    ids = np.arange(len(x)) * 5 + 1
    index.add_with_ids(x, ids)
    index.remove_ids(ids[:100])
    unit = x / np.linalg.norm(x, axis=1, keepdims=True)
    holds(index, unit[100:], queries, ids=ids[100:])
    assert np.allclose(index.reconstruct(int(ids[200])), unit[200], atol=0.01)


@pytest.mark.parametrize("stride", [1, 10**9])
def test_it_reconstructs_with_no_direct_map(stride):
    x, _ = draw("smooth", 5000)
    index = faiss.index_factory(D, "IVFauto,TQ8")
    index.add_with_ids(x, np.arange(len(x)) * stride)
    assert np.allclose(index.reconstruct(4321 * stride), x[4321], atol=0.2)
    with pytest.raises(RuntimeError, match="not found"):
        index.reconstruct(5000 * stride)


def test_a_saved_one_goes_on_choosing_its_lists(tmp_path):
    x, queries = draw("smooth", 24_000)
    faiss.write_index(build("IVFauto,TQ8", x[:6000]), str(tmp_path / "a.index"))
    index = faiss.read_index(str(tmp_path / "a.index"), faiss.IO_FLAG_MMAP)
    holds(index, x[:6000], queries)
    unsaved, before = build("IVFauto,TQ8", x[:6000]), index.nlist
    for each in index, unsaved:
        each.add(x[6000:])
    assert 1.5 * before < index.nlist == pytest.approx(unsaved.nlist, rel=0.05)
    holds(index, x, queries)


def test_without_its_target_nprobe_counts_lists():
    x, queries = draw("smooth", 6000)
    index = build("IVFauto,TQ8", x, target=0)
    index.nprobe = 7
    faiss.cvar.indexIVF_stats.reset()
    index.search(queries, 1)
    assert faiss.cvar.indexIVF_stats.nlist == 7 * len(queries)
    assert isinstance(index, faiss_tq.IndexIVFTQ)
