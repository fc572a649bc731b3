"""With fit_scale off, the library's codes and scores are those of the NumPy model."""

import numpy as np
import paper_model as model
import pytest
from codec_cases import IP, all_scores, both_metrics, clustered, flat_index, gaussian, ivf_index

import faiss_tq

both_estimators = pytest.mark.parametrize(
    "estimator", [faiss_tq.ESTIMATOR_CENTRED, faiss_tq.ESTIMATOR_PLAIN], ids=["centred", "plain"]
)

# The positive output levels for N(0, 1) in J. Max, "Quantizing for minimum distortion" (1960).
MAX_LEVELS = {
    "TQ1": [0.7980],
    "TQ2": [0.4528, 1.510],
    "TQ3": [0.2451, 0.7560, 1.344, 2.152],
    "TQ4": [0.1284, 0.3881, 0.6568, 0.9424, 1.256, 1.618, 2.069, 2.733],
}


def assert_same_bins(bins, rho, spelling):
    """Only a coordinate within float32's rounding of an edge may fall on its other side."""
    assert (model.encode(rho - 2e-6, spelling) <= bins).all()
    assert (bins <= model.encode(rho + 2e-6, spelling)).all()


def library_levels(spelling):
    """The positive levels, read from what the plain estimator makes of one coordinate."""
    d = 256
    index = flat_index(d, spelling, IP, fit_scale=False)
    index.estimator = faiss_tq.ESTIMATOR_PLAIN
    rho = gaussian(1200, d, 1).astype(np.float64)
    rho[:, 0] = 0
    first = np.linspace(1e-3, 5, len(rho)) / np.sqrt(d)
    rho = model.unit(rho) * np.sqrt(1 - first**2)[:, None]
    rho[:, 0] = first
    x = (rho @ model.rotation(d).T).astype(np.float32)
    index.add(x)
    levels = all_scores(index, model.rotation(d).T[:1].astype(np.float32))[0] * np.sqrt(d)
    _, one_of_each = np.unique(model.unpack(index.sa_encode(x), d, spelling)[:, 0], True)
    return levels[one_of_each]


@pytest.mark.parametrize("spelling", MAX_LEVELS)
def test_levels_are_the_published_lloyd_max_constants(spelling):
    np.testing.assert_allclose(library_levels(spelling), MAX_LEVELS[spelling], atol=6e-4)


@pytest.mark.parametrize("spelling", model.WIDTHS)
def test_levels_are_the_means_of_their_bins(spelling):
    # The library keeps levels in 4096ths.
    np.testing.assert_allclose(library_levels(spelling), model.quantizer(spelling)[1], atol=1.3e-4)


@pytest.mark.parametrize("d", [1, 2, 3, 7, 32, 63, 64, 100, 257])
@pytest.mark.parametrize("spelling", model.WIDTHS)
def test_flat_codes_are_the_models(spelling, d):
    x = gaussian(60, d, d)
    codes = flat_index(d, spelling, fit_scale=False, seed=d).sa_encode(x)
    assert codes.shape[1] == (d + 7) // 8 + (d * (sum(model.parse(spelling)) - 1) + 7) // 8 + 8
    rho = model.unit(x @ model.rotation(d, seed=d))
    assert_same_bins(model.unpack(codes, d, spelling), rho, spelling)


@both_metrics
@both_estimators
@pytest.mark.parametrize(
    "spelling, d", [("TQ1", 64), ("TQ2s", 33), ("TQ4", 128), ("TQ4s", 100), ("TQ8", 96)]
)
def test_ivf_codes_and_scores_are_the_models(spelling, d, estimator, metric):
    x, centroids = clustered(320, d, 1)
    x, queries = x[:300], x[300:]
    index = ivf_index(centroids, spelling, metric, fit_scale=False)
    index.estimator = estimator
    index.add(x)

    codes = index.sa_encode(x)
    lists, bins = codes[:, 0], model.unpack(codes[:, 1:], d, spelling)
    np.testing.assert_array_equal(lists, index.quantizer.assign(x, 1)[:, 0])
    c = centroids[lists].astype(np.float64)
    assert_same_bins(bins, model.unit((x - c) @ model.rotation(d)), spelling)

    centred = estimator == faiss_tq.ESTIMATOR_CENTRED
    expected = model.scores(
        queries, x, c, bins, spelling, inner_product=metric == IP, centred=centred
    )
    # Queries and scalars are rounded to about 12 bits.
    size = model.norms(queries) * model.norms(x - c).T
    assert np.abs((all_scores(index, queries) - expected) / size).max() < 1e-3


@both_metrics
@both_estimators
def test_flat_scores_are_the_models(estimator, metric):
    x, queries = gaussian(300, 75, 1), gaussian(20, 75, 2)
    index = flat_index(75, "TQ3", metric, fit_scale=False)
    index.estimator = estimator
    index.add(x)
    bins = model.unpack(index.sa_encode(x), 75, "TQ3")
    centred = estimator == faiss_tq.ESTIMATOR_CENTRED
    expected = model.scores(
        queries, x, 0 * x, bins, "TQ3", inner_product=metric == IP, centred=centred
    )
    size = model.norms(queries) * model.norms(x).T
    assert np.abs((all_scores(index, queries) - expected) / size).max() < 1e-3
