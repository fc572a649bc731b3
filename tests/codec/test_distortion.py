"""A code's error is that of Lloyd-Max on a Gaussian, whichever way the vector points."""

import numpy as np
import paper_model as model
import pytest
from codec_cases import flat_index, gaussian

# Mean squared error on N(0, 1), by numerical integration. TQ1 to TQ5 are in Max's paper too.
DISTORTION = {
    "TQ1": 0.36338,
    "TQ2": 0.11748,
    "TQ3": 0.03455,
    "TQ4": 0.009501,
    "TQ5": 0.002505,
    "TQ6": 0.000644,
    "TQ7": 0.000163,
    "TQ1s": 0.12508,
    "TQ2s": 0.03725,
    "TQ3s": 0.01011,
    "TQ4s": 0.002612,
    "TQ5s": 0.000661,
    "TQ6s": 0.000166,
    "TQ7s": 0.000041,
}
SHAPES = ["gaussian", "one-hot", "two-hot", "sparse", "constant"]


def directions(shape, d, rng, n=16):
    dense = rng.standard_normal((n, d))
    ranks = rng.permuted(np.tile(np.arange(d), (n, 1)), axis=1)
    by_shape = {
        "gaussian": dense,
        "one-hot": ranks < 1,
        "two-hot": ranks < 2,
        "sparse": dense * (ranks < 5),
        "constant": np.ones((1, d)),
    }
    return model.unit(by_shape[shape].astype(np.float64))


def squared_errors(index, x):
    decoded = index.sa_decode(index.sa_encode(x.astype(np.float32)))
    return ((decoded - x) ** 2).sum(1) / (x**2).sum(1)


def errors_over_rotations(spelling, shape, d, coordinates):
    """The errors of a shape under fresh seeds, until about so many coordinates are coded."""
    rng, errors = np.random.default_rng(d), []
    while len(errors) * d < coordinates:
        index = flat_index(d, spelling, fit_scale=False, seed=len(errors))
        errors.extend(squared_errors(index, directions(shape, d, rng)))
    return np.array(errors)


def haar_errors(spelling, d, n):
    """A Haar rotation takes any direction to a uniform one, which a Gaussian draw gives."""
    rho = model.unit(gaussian(n, d, 0))
    cosines = (rho * model.unit(model.decode(model.encode(rho, spelling), spelling))).sum(1)
    return 1 - cosines**2


@pytest.mark.parametrize("spelling", DISTORTION)
def test_distortion_is_the_tables(spelling):
    errors = squared_errors(flat_index(1024, spelling, fit_scale=False), gaussian(1000, 1024, 1))
    assert errors.mean() == pytest.approx(DISTORTION[spelling], rel=0.03)


# The table is the limit for large d. At d = 256, a Haar rotation is itself 4% below it for TQ4s.
@pytest.mark.parametrize("d", [1023, 1024, 1025, 1536])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("spelling", ["TQ1", "TQ4s"])
def test_distortion_is_the_tables_in_any_direction(spelling, shape, d):
    errors = errors_over_rotations(spelling, shape, d, 150_000)
    assert errors.mean() == pytest.approx(DISTORTION[spelling], rel=0.05)


@pytest.mark.parametrize("d", [8, 17, 64, 100, 127, 257])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("spelling", ["TQ2", "TQ4s"])
def test_errors_are_spread_as_under_a_haar_rotation(spelling, shape, d):
    errors, haar = (
        errors_over_rotations(spelling, shape, d, 600 * d),
        haar_errors(spelling, d, 3000),
    )
    assert errors.mean() == pytest.approx(haar.mean(), rel=0.08)
    assert np.quantile(errors, 0.9) == pytest.approx(np.quantile(haar, 0.9), rel=0.12)


@pytest.mark.parametrize("spelling", model.WIDTHS[1:])
def test_fit_scale_lowers_distortion(spelling):
    x = gaussian(1000, 64, 1)
    paper = squared_errors(flat_index(64, spelling, fit_scale=False), x)
    gains = paper - squared_errors(flat_index(64, spelling), x)
    assert gains.mean() > 5 * gains.std() / np.sqrt(len(gains))


def test_fit_scale_leaves_one_bit_codes_alone():
    x = gaussian(200, 64, 1)
    fitted, paper = (flat_index(64, "TQ1", fit_scale=fit) for fit in (True, False))
    np.testing.assert_array_equal(squared_errors(fitted, x), squared_errors(paper, x))
