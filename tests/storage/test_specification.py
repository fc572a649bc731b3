"""A NumPy reader that follows docs/format.md finds in a file what the library finds."""

import struct
from statistics import NormalDist

import container
import faiss
import numpy as np
import pytest
from storage_cases import IP, L2, build, saved


def levels(nbits, sign_refine):
    normal = NormalDist()

    def means(edges):
        density, mass = (np.array([f(edge) for edge in edges]) for f in (normal.pdf, normal.cdf))
        return -np.diff(density) / np.diff(mass)

    values = np.linspace(0.2, 2, 2 ** (nbits - 1))
    for _ in range(1000):
        edges = [0, *(values[1:] + values[:-1]) / 2, np.inf]
        values = means(edges)
    return np.round(4096 * (means(sorted([*edges, *values])) if sign_refine else values)) / 4096


def rotation_matrix(steps, d):
    """Row i is the image of the unit vector i."""
    hadamard = np.ones((1, 1))
    while 2 * len(hadamard) <= d:
        hadamard = np.block([[hadamard, hadamard], [hadamard, -hadamard]]) / np.sqrt(2)
    p, h, y = len(hadamard), d // 2, np.eye(d)
    for step in steps.astype(int).reshape(-1, d):
        y = y[:, step & 0x3FFF] * (1 - 2 * (step >> 14 & 1))
        low, high = y[:, :h], y[:, h : 2 * h]
        y[:, : 2 * h] = np.hstack([0.8 * low + 0.6 * high, 0.8 * high - 0.6 * low])
        y[:, :p] = y[:, :p] @ hadamard
        if p < d:
            y *= 1 - 2 * (step >> 15)
            y[:, -p:] = y[:, -p:] @ hadamard
    return y


def read_page(take, rows, d, level):
    """Return the level vectors, norms, alongs and ratios of a page."""
    bits = len(level).bit_length() - 1
    blocks = take("u1", -(-rows // 32), -(-d // 8), 32)
    signs = np.unpackbits(np.vstack(blocks.transpose(0, 2, 1)), axis=1, bitorder="little")
    norm, along, gain = take("<f4", rows), take("<f2", rows), take("<u2", rows)
    stream = np.unpackbits(take("u1", rows, -(-d * bits // 8)), axis=1, bitorder="little")
    magnitudes = stream[:, : d * bits].reshape(rows, d, bits) @ (1 << np.arange(bits))
    v = level[magnitudes] * (2.0 * signs[:rows, :d] - 1)
    return v, norm, along, 0.5 + (gain & 0xFFF) / 2048


def cursor(contents):
    def take(dtype, *shape):
        values = np.frombuffer(contents, dtype, int(np.prod(shape)), take.position)
        take.position += values.nbytes
        return values.reshape(shape)

    take.position = 0
    return take


def decode(data, centroids):
    sections = dict(container.take_apart(data))
    _, d, nbits, sign_refine, inner_product, _ = struct.unpack_from("<BIB??Q", sections["CODC"])
    rotation = rotation_matrix(np.frombuffer(sections["CODC"], "<u2", offset=16), d)
    level = levels(nbits, sign_refine)
    take_ids, take = cursor(sections["IDS."]), cursor(sections["PAGE"])
    found = {}
    shapes = struct.iter_unpack("<IB", sections["LIST"])
    for (n, id_bytes), c in zip(shapes, centroids @ rotation, strict=True):
        for first in range(0, n, 256):
            rows = min(256, n - first)
            v, norm, along, ratio = read_page(take, rows, d, level)
            r = v * (norm * np.sqrt(d) / (ratio * (v * v).sum(1)))[:, None]
            y = c + r
            if inner_product and c.any():
                u = c / np.linalg.norm(c)
                y = r + np.outer(norm * along - r @ u, u)
            ids = take_ids("<u4" if id_bytes == 4 else "<i8", rows)
            found.update(zip(ids.tolist(), y @ rotation.T, strict=True))
        take("u1", -take.position % 64)
    assert sections["PAGE"][take.position :] == bytes(128)
    return np.array([found[i] for i in range(len(found))])


@pytest.mark.parametrize(
    ("description", "metric", "d"),
    [("TQ1", L2, 3), ("TQ2s", IP, 32), ("IVF3,TQ4s", L2, 20), ("IVF3,TQ3", IP, 45)],
)
def test_documented_bytes_decode_to_the_reconstructions(description, metric, d):
    index = build(description, metric, n=1000, d=d)
    ivf = faiss.try_extract_index_ivf(index)
    centroids = np.zeros((1, d)) if ivf is None else ivf.quantizer.reconstruct_n(0, 3)
    expected = index.reconstruct_n(0, 1000)
    np.testing.assert_allclose(decode(saved(index), centroids), expected, atol=1e-4)


@pytest.mark.parametrize("metric", [L2, IP])
def test_documented_guests_hold_the_signs_of_their_residuals(metric):
    d, index = 20, build("IVF3,TQ8_spill2", metric, n=1000, d=20)
    sections = container.take_apart(saved(index))
    assert [tag for tag, _ in sections[-5:]] == ["MORE", "LIST", "IDS.", "PAGE", "END."]
    sections = dict(sections)
    assert sections["MORE"] == bytes([0, 2])
    rotation = rotation_matrix(np.frombuffer(sections["CODC"], "<u2", offset=16), d)
    x = index.reconstruct_n(0, 1000) @ rotation
    take_ids, take, seen = cursor(sections["IDS."]), cursor(sections["PAGE"]), []
    for list_no, (n, id_bytes) in enumerate(struct.iter_unpack("<IB", sections["LIST"])):
        c = index.quantizer.reconstruct(list_no) @ rotation
        for first in range(0, n, 256):
            signs, norm, _, _ = read_page(take, min(256, n - first), d, np.ones(1))
            places = take_ids("<u4" if id_bytes == 4 else "<i8", len(norm)).tolist()
            assert all(place >> 32 != list_no for place in places)
            ids = [index.invlists.get_single_id(place >> 32, place % 2**32) for place in places]
            r = x[ids] - np.outer(x[ids] @ c / (c @ c) if metric == IP else np.ones(len(ids)), c)
            assert (np.sign(r) == signs).mean() > 0.99
            np.testing.assert_allclose(norm, np.linalg.norm(r, axis=1), rtol=0.01)
            seen += ids
        take("u1", -take.position % 64)
    assert sorted(seen) == list(range(1000))
