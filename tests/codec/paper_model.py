"""The paper's method in NumPy and float64. It shares no code with the library."""

import functools
import math
from statistics import NormalDist

import numpy as np

WIDTHS = [f"TQ{b}" for b in range(1, 9)] + [f"TQ{b}s" for b in range(1, 8)]


def parse(spelling):
    """Lloyd-Max bits, and whether the half-bin sign bit follows."""
    return int(spelling[2]), spelling.endswith("s")


def _bin_means(edges):
    mass = -np.diff([math.erfc(edge / math.sqrt(2)) / 2 for edge in edges])
    return -np.diff(np.exp(-(edges**2) / 2)) / math.sqrt(2 * math.pi) / mass


@functools.cache
def _lloyd_max_edges(bits):
    bins = 2 ** (bits - 1)

    def closed(inner):
        return np.concatenate([[0], inner, [np.inf]])

    def off_midpoint(inner):
        means = _bin_means(closed(inner))
        return (means[:-1] + means[1:]) / 2 - inner

    inner = np.array([NormalDist(0, 1.7).inv_cdf(0.5 + i / (2 * bins)) for i in range(1, bins)])
    for _ in range(6 if bins > 1 else 0):
        error = off_midpoint(inner)
        slopes = [(off_midpoint(inner + step) - error) / 1e-7 for step in 1e-7 * np.eye(bins - 1)]
        inner = inner - np.linalg.solve(np.transpose(slopes), error)
    assert np.all(np.abs(off_midpoint(inner)) < 1e-9)
    return closed(inner)


def quantizer(spelling):
    """The edges and the levels of magnitudes, for N(0, 1)."""
    bits, halves = parse(spelling)
    edges = _lloyd_max_edges(bits)
    if halves:
        edges = np.sort(np.concatenate([edges, _bin_means(edges)]))
    return edges, _bin_means(edges)


def _splitmix64(state):
    mask = 2**64 - 1
    while True:
        z = state = (state + 0x9E3779B97F4A7C15) & mask
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & mask
        z = (z ^ z >> 27) * 0x94D049BB133111EB & mask
        yield z ^ z >> 31


@functools.cache
def rotation(d, seed=1234):
    """The matrix that codec/Rotation.h describes: a row vector x turns into x @ rotation(d)."""
    hadamard = np.ones((1, 1))
    while 2 * len(hadamard) <= d:
        hadamard = np.kron([[1, 1], [1, -1]], hadamard) / math.sqrt(2)
    p, h = len(hadamard), d // 2
    draws, y = _splitmix64(seed), np.eye(d)
    for _ in range(6 if d < 64 else 3):
        sources = list(range(d))
        for i in range(d, 1, -1):
            j = next(draws) % i
            sources[i - 1], sources[j] = sources[j], sources[i - 1]
        flips = np.array([next(draws) >> 14 & 3 for _ in range(d)])
        y = y[:, sources] * np.where(flips & 1, -1, 1)
        a, b = y[:, :h], y[:, h : 2 * h]
        y[:, : 2 * h] = np.hstack([0.8 * a + 0.6 * b, 0.8 * b - 0.6 * a])
        y[:, :p] = y[:, :p] @ hadamard
        if p < d:
            y *= np.where(flips & 2, -1, 1)
            y[:, -p:] = y[:, -p:] @ hadamard
    return y


def norms(x):
    return np.linalg.norm(np.asarray(x, np.float64), axis=-1, keepdims=True)


def unit(x):
    return x / norms(x)


def encode(rho, spelling):
    """Signed bins of rotated unit vectors: +-1 for the two nearest zero, then +-2, and so on."""
    edges, _ = quantizer(spelling)
    bins = np.searchsorted(edges, np.abs(rho) * math.sqrt(rho.shape[1]), side="right")
    return np.where(rho >= 0, bins, -bins)


def decode(bins, spelling):
    """The paper's rho-hat."""
    _, levels = quantizer(spelling)
    return np.sign(bins) * levels[np.abs(bins) - 1] / math.sqrt(bins.shape[1])


def unpack(codes, d, spelling):
    """The signed bins that the library's row-major codes hold."""
    width, sign_bytes = sum(parse(spelling)) - 1, (d + 7) // 8
    bits = np.unpackbits(codes, axis=1, bitorder="little").astype(int)
    stream = bits[:, 8 * sign_bytes :][:, : d * width].reshape(len(codes), d, width)
    return (2 * bits[:, :d] - 1) * (1 + stream @ 2 ** np.arange(width))


def scores(queries, x, centroids, bins, spelling, *, inner_product, centred):
    """Estimates for each query and each row of x, whose residual from its centroid is `bins`."""
    q, x, c = (np.asarray(a, np.float64) for a in (queries, x, centroids))
    r = x - c
    r_hat = norms(r) * decode(bins, spelling) @ rotation(x.shape[1]).T
    if centred:
        r_hat *= norms(r) ** 2 / (r * r_hat).sum(1, keepdims=True)
        # The code meets q - w c, and w <c, r> is exact.
        weight = q @ c.T / np.maximum((c * c).sum(1), 1e-300) if inner_product else 1
        products = q @ c.T + q @ r_hat.T + weight * (c * (r - r_hat)).sum(1)
    else:
        products = q @ c.T + q @ r_hat.T
    if inner_product:
        return products
    return np.maximum(norms(q) ** 2 - 2 * products + (x * x).sum(1), 0)
