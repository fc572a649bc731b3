"""On a corpus of any shape, each kind of query gets about the target, or the index has warned."""

import warnings

import faiss
import numpy as np
import pytest
from corpora import drawn, exact_costs, share_found
from recall_cases import IP


def recalls(index, corpus):
    """Yield each kind of query, the points by which it may fall short, and its recall."""
    x, like, metric = corpus.x, corpus.like, corpus.metric
    costs = exact_costs(x, like, metric)
    yield "like the stored", 2, share_found(index.search(like, 10)[1], costs)
    for name, queries in ("fresh", corpus.fresh), ("negated", -like):
        yield name, 5, share_found(index.search(queries, 10)[1], exact_costs(x, queries, metric))

    like, costs, passes = like[:200], costs[:200], corpus.topics < 10
    yield "k = 500", 2, share_found(index.search(like, 500)[1], costs)
    selector = faiss.IDSelectorBatch(np.flatnonzero(passes))
    params = faiss.SearchParametersIVF(sel=selector, nprobe=index.nprobe)
    found = index.search(like, 10, params=params)[1]
    yield "whole topics", 2, share_found(found, np.where(passes, costs, np.inf))
    for hits in 20, 1000:
        # In the widest gap near there, so that no ties lie on the radius.
        least, most = np.quantile(costs, [hits / len(x), 3 * hits / len(x)])
        levels = np.unique(costs[(least <= costs) & (costs <= most)])
        if len(levels) > 1:
            radius = levels[np.diff(levels).argmax() :][:2].mean()
            limits, _, ids = index.range_search(like, -radius if metric == IP else radius)
            rows = np.repeat(np.arange(len(like)), np.diff(limits).astype(int))
            share = (costs[rows, ids] < radius).sum() / (costs < radius).sum()
            yield f"a radius of {hits} hits", 2, 100 * share


def shortfalls(seed):
    corpus, rng = drawn(seed), np.random.default_rng([seed, 1])
    index = faiss.index_factory(corpus.x.shape[1], "IVFauto,TQ8", corpus.metric)
    index.recall_target = target = float(rng.choice([0.9, 0.95, 0.99]))
    call = int(rng.choice([100, 1000, len(corpus.x)]))
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        for first in range(0, len(corpus.x), call):
            index.add(corpus.x[first : first + call])
        measured = list(recalls(index, corpus))
    short = {name: round(got, 1) for name, under, got in measured if got < 100 * target - under}
    told = any("reach only about" in str(warning.message) for warning in warned)
    return f"{corpus.story}, target {target}, calls of {call}", short, told


# The last two have topics of uneven lengths under inner product.
@pytest.mark.parametrize("seeds", [range(8), [*range(8, 16), 55, 96]])
def test_each_kind_of_query_gets_the_target_or_a_warning(seeds):
    outcomes = [shortfalls(seed) for seed in seeds]
    assert [(story, short) for story, short, told in outcomes if short and not told] == []
    assert sum(told for _, _, told in outcomes) <= 2
