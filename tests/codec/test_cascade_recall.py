"""At its default margin, the cascade loses at most 0.3 points of recall against a full scan."""

import functools
import importlib.util
from pathlib import Path

import faiss
import numpy as np
import pytest
from codec_cases import both_metrics, clustered
from safetensors.numpy import load_file

import faiss_tq


@functools.cache
def token_embeddings():
    package = Path(importlib.util.find_spec("wordllama").origin).parent
    table = load_file(package / "weights" / "l2_supercat_256.safetensors")["embedding.weight"]
    return np.random.default_rng(1).permutation(table)[:11_000].astype(np.float32)


def unit_token_embeddings():
    x = token_embeddings().copy()
    faiss.normalize_L2(x)
    return x


def clusters():
    return clustered(11_000, 64, 1, clusters=25, spread=0.7)[0]


@both_metrics
@pytest.mark.parametrize("spelling", ["IVF32,TQ4s", "IVF32,TQ8", "TQ4s"])
@pytest.mark.parametrize("load", [token_embeddings, unit_token_embeddings, clusters])
def test_default_margin_loses_at_most_three_tenths_of_a_point(load, spelling, metric):
    x = load()
    queries, base = x[:1000], x[1000 : 11_000 if "IVF" in spelling else 3000]
    index = faiss_tq.index_factory(x.shape[1], spelling, metric)
    index.train(base[:1500])
    index.add(base)
    _, truth = faiss.knn(queries, base, 10, metric)

    def recall(**settings):
        _, I = index.search(
            queries, 10, params=faiss_tq.SearchParametersIVFTQ(nprobe=6, **settings)
        )
        return 100 * (I[:, :, None] == truth[:, None, :]).sum() / truth.size

    full = recall(cascade=False)
    assert recall() >= full - 0.3
    assert recall(cascade_margin=0) < full - 0.3


@pytest.mark.parametrize("spelling", ["TQ4s", "TQ6", "TQ6s", "TQ8"])
def test_the_default_margin_holds_on_vectors_with_no_structure(spelling):
    x, queries = np.random.default_rng(0).normal(size=(2, 2000, 64)).astype(np.float32)
    truth = faiss.knn(queries, x, 10)[1]
    index = faiss_tq.index_factory(64, spelling)
    index.add(x)
    recalls = {}
    for index.cascade in (True, False):
        found = index.search(queries, 10)[1]
        recalls[index.cascade] = 100 * (found[:, :, None] == truth[:, None]).any(axis=2).mean()
    assert recalls[False] - recalls[True] <= 0.3
