"""The centred estimator against exact scores."""

import numpy as np
import pytest
from codec_cases import (
    IP,
    all_scores,
    both_metrics,
    clustered,
    exact_scores,
    flat_index,
    gaussian,
    ivf_index,
)
from paper_model import norms, unit

import faiss_tq


def bias_in_standard_errors(spelling, metric, fit_scale, estimator):
    """How far the mean over rotations is from the exact score, for 8 fixed near pairs."""
    x, centroids = clustered(8, 48, 1, clusters=2)
    queries = x + 0.3 * gaussian(8, 48, 5)
    errors = []
    for seed in range(300):
        index = ivf_index(centroids, spelling, metric, fit_scale=fit_scale, seed=seed)
        index.estimator = estimator
        index.add(x)
        errors.append(np.diag(all_scores(index, queries) - exact_scores(queries, x, metric)))
    return np.abs(np.mean(errors, 0)) / np.std(errors, 0) * np.sqrt(len(errors))


@both_metrics
@pytest.mark.parametrize("fit_scale", [False, True])
@pytest.mark.parametrize("spelling", ["TQ2", "TQ4s"])
def test_centred_estimator_is_unbiased(spelling, fit_scale, metric):
    assert (
        bias_in_standard_errors(spelling, metric, fit_scale, faiss_tq.ESTIMATOR_CENTRED).max() < 4
    )


@both_metrics
def test_plain_estimator_shows_its_bias_in_the_same_trial(metric):
    assert bias_in_standard_errors("TQ2", metric, False, faiss_tq.ESTIMATOR_PLAIN).min() > 4


@both_metrics
def test_centred_error_does_not_grow_with_the_distance_from_the_origin(metric):
    def error(distance):
        centroid = (distance * unit(gaussian(1, 64, 1))).astype(np.float32)
        x, queries = centroid + gaussian(300, 64, 2), centroid + gaussian(20, 64, 3)
        index = ivf_index(centroid, "TQ4s", metric)
        index.add(x)
        return (all_scores(index, queries) - exact_scores(queries, x, metric)).std()

    assert error(300) < 1.1 * error(3)


@both_metrics
@pytest.mark.parametrize("kind", ["flat", "ivf"])
@pytest.mark.parametrize("norm", [1e-15, 1e-9, 1e-4, 1e4, 1e9, 1e15])
def test_a_search_is_as_good_at_any_norm(norm, kind, metric):
    x, centroids = clustered(1040, 64, 1)
    x, centroids = unit(x), unit(centroids)

    def errors(scale):
        scaled = (scale * x).astype(np.float32)
        base, queries = scaled[:1000], scaled[1000:]
        if kind == "flat":
            index = flat_index(64, "TQ4s", metric)
        else:
            index = ivf_index((scale * centroids).astype(np.float32), "TQ4s", metric)
        index.cascade = True
        index.add(base)
        D, I = index.search(queries, 10)
        found = np.take_along_axis(exact_scores(queries, base, metric), I, axis=1)
        decoded = index.reconstruct_n(0, 1000)
        return [
            np.abs(D - found).mean() / scale**2,
            found.mean() / scale**2,
            norms(decoded - base).mean() / scale,
        ]

    np.testing.assert_allclose(errors(norm), errors(1), rtol=0.02)


@both_metrics
def test_one_index_holds_norms_from_1e_minus_15_to_1e15(metric):
    lengths = np.logspace(-15, 15, 301)[:, None]
    x = (lengths * unit(gaussian(301, 64, 1))).astype(np.float32)
    queries = (lengths[::30] * unit(gaussian(11, 64, 2))).astype(np.float32)
    index = flat_index(64, "TQ4s", metric)
    index.add(x)
    assert (norms(index.reconstruct_n(0, 301) - x) < 0.1 * lengths).all()
    exact = exact_scores(queries, x, metric)
    # Five deviations of TQ4s's error, and float32's rounding of the score.
    allowed = 5 * (1 if metric == IP else 2) * np.sqrt(0.002612 / 64) * norms(queries) * lengths.T
    assert (np.abs(all_scores(index, queries) - exact) < allowed + 1e-6 * np.abs(exact)).all()
