"""`health` reports what NumPy finds, and advises a refresh when one helps."""

import faiss
import numpy as np
import pytest

import faiss_tq
from tests.streaming.clouds import METRICS, D, build, cloud, list_sizes, shifted


@pytest.mark.parametrize("code", ["TQ4s", "TQ4s_adaptive"])
def test_a_new_index_is_healthy(code):
    health = faiss.index_factory(D, f"IVF16,{code}").health()
    assert health == faiss_tq.Health(16, 1, 1, 0, False)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("trained_on", [40 * 32, 256 * 32])
def test_a_steady_stream_needs_no_refresh(trained_on, metric):
    health = build("IVF32,TQ4s", cloud(20_000), metric, trained_on).health()
    assert health.residual_ratio == pytest.approx(1, abs=0.2)
    assert not health.refresh_advised


def test_the_figures_of_a_frozen_index_are_numpys():
    x = shifted(8000, 20_000)
    index = build("IVF32,TQ4s", x[:8000])
    index.add(x[8000:])
    residuals = index.quantizer.search(x, 1)[0]
    sizes, health = list_sizes(index), index.health()
    assert (health.nlist, health.held) == (32, 0)
    assert health.imbalance == pytest.approx(32 * (sizes**2).sum() / len(x) ** 2)
    expected = residuals[8000:].mean() / residuals[:8000].mean()
    assert health.residual_ratio == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("metric", METRICS)
def test_a_shift_calls_for_a_refresh_until_there_has_been_one(metric):
    index = build("IVF32,TQ4s", shifted(4000, 8000), metric, trained_on=4000)
    assert index.health().refresh_advised
    assert faiss.deserialize_index(faiss.serialize_index(index)).health() == index.health()
    index.refresh()
    index.add(cloud(2000, world=1, seed=1))
    assert not index.health().refresh_advised


def test_removals_that_unbalance_the_lists_call_for_a_refresh():
    x = cloud(10_000)
    index = build("IVF32,TQ4s", x)
    index.remove_ids(np.flatnonzero(index.quantizer.assign(x, 1) >= 6))
    health = index.health()
    assert health.refresh_advised and health.residual_ratio < 1.1


def test_centroids_from_elsewhere_take_their_baseline_from_the_first_arrivals():
    index = faiss_tq.IndexIVFTQ(faiss.IndexFlatL2(D), D, 32)
    index.quantizer.add(cloud(32, seed=5))
    index.train(cloud(100))
    index.add(cloud(10_000))
    assert not index.health().refresh_advised
    index.add(cloud(5000, world=1))
    assert index.health().residual_ratio > 2


@pytest.mark.parametrize("trained_on", [0, 4000])
def test_an_adaptive_index_needs_no_refresh_after_a_shift(trained_on):
    index = build("IVF32,TQ4s_adaptive", shifted(4000, 36_000), trained_on=trained_on)
    health = index.health()
    assert health.nlist == index.nlist > 32
    assert health.imbalance < 1.5 and not health.refresh_advised
