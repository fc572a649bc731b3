"""Seeded runs of every change, against a dictionary from ids to vectors."""

import faiss
import numpy as np
import pytest

from tests.streaming.clouds import IP, METRICS, MOST_HELD, D, cloud, contents


class Run:
    def __init__(self, code, metric, kind, seed):
        self.rng = np.random.default_rng(seed)
        self.index = faiss.index_factory(D, f"IVF12,{code}", metric)
        self.index.set_direct_map_type(kind)
        if not self.index.is_trained or seed % 2:
            self.index.train(cloud(500))
        self.sequential = kind == faiss.DirectMap.Array
        self.model = {}
        self.world = 0

    def vectors(self, n):
        self.world += self.rng.random() < 0.5
        return cloud(n, self.world, int(self.rng.integers(1000)))

    def some_ids(self):
        count = min(self.rng.choice([1, 30, 1500]), len(self.model))
        return self.rng.choice(np.fromiter(self.model, np.int64), count, replace=False)

    def add(self):
        x = self.vectors(self.rng.choice([1, 100, 2000, 5000]))
        if self.sequential:
            ids = len(self.model) + np.arange(len(x))
            self.index.add(x)
        else:
            ids = self.rng.integers(2**62, size=len(x))
            self.index.add_with_ids(x, ids)
        self.model.update(zip(ids.tolist(), x, strict=True))

    def update(self):
        ids = self.some_ids()
        x = self.vectors(len(ids))
        self.index.update_vectors(ids, x)
        self.model.update(zip(ids.tolist(), x, strict=True))

    def remove(self):
        ids = self.some_ids()
        with_stranger = np.append(ids, 2**62 + 1)
        selector = self.rng.choice([np.array, faiss.IDSelectorBatch])
        assert self.index.remove_ids(selector(with_stranger)) == len(ids)
        for key in ids.tolist():
            del self.model[key]

    def refresh(self):
        if len(self.model) >= 500:
            self.index.refresh(int(self.rng.integers(4, 30)))

    def reload(self):
        self.index = faiss.deserialize_index(faiss.serialize_index(self.index))

    def respill(self):
        self.index.spill = int(self.rng.integers(2, 5))

    def step(self):
        weights = {self.add: 12, self.update: 4, self.refresh: 0.5, self.reload: 2}
        weights[self.remove] = 0 if self.sequential else 5
        weights[self.respill] = float(self.index.spill > 1)
        shares = np.array(list(weights.values()))
        self.rng.choice(list(weights), p=shares / shares.sum())()

    def check(self):
        index = self.index
        assert index.ntotal == len(self.model)
        assert index.health().held <= min(MOST_HELD, index.ntotal)
        if not self.model:
            return
        ids = self.some_ids()
        x = np.array([self.model[key] for key in ids.tolist()])
        assert ((index.reconstruct_batch(ids) - x) ** 2).sum(axis=1).max() < 0.005
        everywhere = faiss.SearchParametersIVF(nprobe=max(index.nlist, 30))
        scores, found = index.search(x[:5], 1, params=everywhere)
        np.testing.assert_array_equal(found[:, 0], ids[:5])
        np.testing.assert_allclose(scores, index.metric_type == IP, atol=0.02)
        if index.spill > 1:
            self.check_postings(ids[:5], x[:5])

    def check_postings(self, ids, x):
        """Each vector is found from as many lists as `spill` says, by a narrow search too."""
        index = self.index
        ways = min(index.spill, index.nlist)
        index.nprobe, lists = 1, np.arange(index.nlist)[:, None]
        anywhere = np.zeros((index.nlist, D), np.float32)
        found = index.search_preassigned(anywhere, index.ntotal, lists, None)[1]
        assert np.unique(found[found >= 0], return_counts=True)[1].tolist() == [ways] * index.ntotal
        for key, vector in zip(ids, x, strict=True):
            best = index.search_preassigned(anywhere + vector, 3, lists, None)[1]
            assert (best == key).sum() == ways


@pytest.mark.parametrize("kind", [faiss.DirectMap.Array, faiss.DirectMap.Hashtable])
@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("code", ["TQ8", "TQ8_adaptive", "TQ8_spill3", "TQ8_adaptive_spill2"])
def test_the_index_agrees_with_a_dictionary(code, metric, kind):
    run = Run(code, metric, kind, seed=metric + 3 * kind)
    run.add()
    for _ in range(30):
        run.step()
        run.check()
    ids, vectors = contents(run.index)
    assert ids.tolist() == sorted(run.model)
    np.testing.assert_allclose(vectors, [run.model[key] for key in ids.tolist()], atol=0.05)
    np.testing.assert_array_equal(run.index.reconstruct_batch(ids), vectors)
