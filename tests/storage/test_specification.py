"""A NumPy reader that follows docs/format.md finds in a file what the library finds."""

import struct
from statistics import NormalDist

import container
import faiss
import numpy as np
import pytest
from storage_cases import IP, L2, D, build, drifted, saved, vectors

import faiss_tq

SCALARS = [("norm", "<f4"), ("along", "<f2"), ("gain", "<u2")]
CELL = [("spread", "<f4"), ("inflow", "<f4")]
CELL += [(name, "<u4") for name in ("arrivals", "changes", "misplaced", "peak")]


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


def cursor(contents):
    def take(dtype, *shape):
        values = np.frombuffer(contents, dtype, int(np.prod(shape)), take.position)
        take.position += values.nbytes
        return values.reshape(shape)

    take.position = 0
    return take


def read_page(take, rows, d, bits):
    """Return the fields of a page's rows, which have so many bits a magnitude."""
    blocks = take("u1", -(-rows // 32), -(-d // 8), 32)
    page = {"signs": np.vstack(blocks.transpose(0, 2, 1))[:rows]}
    page |= {name: take(dtype, rows) for name, dtype in SCALARS}
    stream = np.unpackbits(take("u1", rows, -(-d * bits // 8)), axis=1, bitorder="little")
    page["magnitudes"] = stream[:, : d * bits].reshape(rows, d, bits) @ (1 << np.arange(bits))
    return page


def read_lists(sections, d, bits):
    """Return the entries of each list in a LIST, an IDS. and a PAGE."""
    (_, shapes), (_, ids), (_, pages) = sections
    take_ids, take, lists = cursor(ids), cursor(pages), []
    for n, id_bytes in struct.iter_unpack("<IB", shapes):
        lists.append([])
        for first in range(0, n, 256):
            rows = min(256, n - first)
            page = read_page(take, rows, d, bits)
            page["id"] = take_ids("<u4" if id_bytes == 4 else "<i8", rows).tolist()
            lists[-1] += [{name: page[name][row] for name in page} for row in range(rows)]
        take("u1", -take.position % 64)
    assert pages[take.position :] == bytes(128) and take_ids.position == len(ids)
    return lists


class File:
    """The file of one TQ index, whose coarse quantizer is a stock one. Vectors are rotated."""

    def __init__(self, data, centroids=None):
        sections = container.take_apart(data)
        (self.version,) = struct.unpack_from("<I", data, 4)
        self.tags, self.sections = [tag for tag, _ in sections], dict(sections)
        codec = self.sections["CODC"]
        kind, d, nbits, sign_refine, self.inner_product, _ = struct.unpack_from("<BIB??Q", codec)
        self.d, self.level = d, levels(nbits, sign_refine)
        self.rotation = rotation_matrix(np.frombuffer(codec, "<u2", offset=16), d)
        homes, *guests = (sections[i : i + 3] for i, tag in enumerate(self.tags) if tag == "LIST")
        self.lists = read_lists(homes, d, nbits + sign_refine - 1)
        self.guests = read_lists(guests[0], d, 0) if guests else []
        self.held, self.migrants, self.retired = {}, [], []
        if kind == 2:
            self.read_adaptation()
        else:
            self.anchors = np.zeros((1, d)) if kind == 0 else centroids @ self.rotation

    def read_adaptation(self):
        vector = ("vector", "<f4", (self.d,))
        cells = np.frombuffer(self.sections["CELL"], [*CELL, vector], offset=25)
        assert struct.unpack_from("<QQ?Q", self.sections["CELL"])[3] == len(cells)
        self.anchors = cells["vector"]
        held = np.frombuffer(self.sections["HELD"], [("id", "<i8"), vector])
        self.held = dict(zip(held["id"].tolist(), held["vector"], strict=True))
        if self.version >= 2:
            self.read_migrants()

    def read_migrants(self):
        take, anchors = cursor(self.sections["MIGR"]), list(self.anchors)
        for list_no, entries in enumerate(self.lists):
            for _ in range(take("<u4")):
                offset, number = take("<u4", 2)
                if number == len(anchors):
                    anchors.append(take("<f4", self.d))
                own = {"anchor": anchors[number], "signs": take("u1", -(-self.d // 8))}
                own |= {name: take(dtype) for name, dtype in SCALARS}
                self.migrants.append((list_no, entries[offset]))
                entries[offset] = entries[offset] | own
        assert take.position == len(self.sections["MIGR"])
        self.retired = anchors[len(self.anchors) :]

    def signs(self, entry):
        return 2.0 * np.unpackbits(entry["signs"], bitorder="little")[: self.d] - 1

    def decode(self, entry, list_no):
        if entry["gain"] >> 12 == 15:
            return self.held[entry["id"]]
        c, norm = entry.get("anchor", self.anchors[list_no]), float(entry["norm"])
        v = self.level[entry["magnitudes"]] * self.signs(entry)
        r = v * norm * np.sqrt(self.d) / ((0.5 + (entry["gain"] & 0xFFF) / 2048) * (v @ v))
        if self.inner_product and c.any():
            u = c / np.linalg.norm(c)
            return r + (norm * float(entry["along"]) - r @ u) * u
        return c + r

    def vectors(self):
        """In the order of their ids, which must be 0, 1, ..."""
        found = {
            entry["id"]: self.decode(entry, list_no)
            for list_no, entries in enumerate(self.lists)
            for entry in entries
        }
        return np.array([found[i] for i in range(len(found))])

    def check_signs(self, rows, x):
        """Holds (list, entry) pairs against the residuals of `x` from those lists' anchors."""
        c = self.anchors[[list_no for list_no, _ in rows]]
        r = x - c * ((x * c).sum(1) / (c * c).sum(1) if self.inner_product else np.ones(1))[:, None]
        assert (np.sign(r) == [self.signs(entry) for _, entry in rows]).mean() > 0.99
        norms = [entry["norm"] for _, entry in rows]
        np.testing.assert_allclose(norms, np.linalg.norm(r, axis=1), rtol=0.01)


def parsed(index):
    ivf = faiss.try_extract_index_ivf(index)
    return File(saved(index), None if ivf is None else ivf.quantizer.reconstruct_n(0, ivf.nlist))


@pytest.mark.parametrize(
    ("description", "metric", "d"),
    [("TQ1", L2, 3), ("TQ2s", IP, 32), ("IVF3,TQ4s", L2, 20), ("IVF3,TQ3", IP, 45)],
)
def test_documented_bytes_decode_to_the_reconstructions(description, metric, d):
    index = build(description, metric, n=1000, d=d)
    file = parsed(index)
    assert file.version == 1 and not {"MIGR", "MORE", "CALI"} & set(file.tags)
    expected = index.reconstruct_n(0, 1000)
    np.testing.assert_allclose(file.vectors() @ file.rotation.T, expected, atol=1e-4)


@pytest.mark.parametrize("metric", [L2, IP])
def test_documented_migrants_decode_against_their_first_anchors(metric):
    index = drifted("IVF4,TQ4s_adaptive", metric)
    file = parsed(index)
    assert file.tags[-7:] == ["DMAP", "CELL", "HELD", "MIGR", "MORE", "CALI", "END."]
    assert len(file.migrants) > 100 and file.retired
    assert len(file.held) == index.health().held > 0
    x = file.vectors()
    np.testing.assert_allclose(x @ file.rotation.T, index.reconstruct_n(0, len(x)), atol=1e-4)
    file.check_signs(file.migrants, x[[entry["id"] for _, entry in file.migrants]])


@pytest.mark.parametrize("metric", [L2, IP])
@pytest.mark.parametrize("adaptive", [False, True])
def test_documented_guests_hold_the_signs_of_their_residuals(adaptive, metric):
    if adaptive:
        index = drifted("IVF4,TQ8_spill2_adaptive", metric)
    else:
        index = build("IVF3,TQ8_spill2", metric, n=1000)
    file = parsed(index)
    assert file.tags[-6:] == ["MORE", "LIST", "IDS.", "PAGE", "CALI", "END."]
    guests = [(list_no, each) for list_no, entries in enumerate(file.guests) for each in entries]
    places = [divmod(guest["id"], 2**32) for _, guest in guests]
    # Upkeep may move an entry into the list of its guest.
    assert adaptive or all(
        home != host for (home, _), (host, _) in zip(places, guests, strict=True)
    )
    ids = [file.lists[home][offset]["id"] for home, offset in places]
    assert sorted(ids) == list(range(index.ntotal))
    file.check_signs(guests, index.reconstruct_n(0, len(ids))[ids] @ file.rotation)


@pytest.mark.parametrize(
    ("description", "settings", "more"),
    [
        ("IVF3,TQ4", {"positional_ids": True}, (True, 1, False)),
        ("IVF3,TQ4", {"spill": 3}, (False, 3, False)),
        ("IVF3,TQ4", {"recall_target": 0.5}, (False, 1, False)),
        ("IVFauto,TQ4_spill1", {"recall_target": 0}, (False, 1, True)),
    ],
)
def test_each_documented_need_alone_gives_version_2(description, settings, more):
    index = faiss.index_factory(D, description)
    index.train(vectors(200))
    for name, value in settings.items():
        setattr(index, name, value)
    index.add(vectors(100))
    file = parsed(index)
    assert file.version == 2 and struct.unpack("<?B?", file.sections["MORE"]) == more


def test_an_adaptive_index_without_migrants_is_of_version_1():
    file = parsed(build("IVF8,TQ4s_adaptive"))
    assert file.version == 1 and file.tags[-3:] == ["CELL", "HELD", "END."]


def test_documented_calibration_holds_the_recall_that_health_reports():
    index, queries = build("IVF8,TQ4"), vectors(50, seed=1)
    index.recall_target = 0.75
    index.calibrate(queries)
    index.remove_ids(np.arange(7))
    contents = parsed(index).sections["CALI"]
    target, trials, nlist, changes, credit = struct.unpack_from("<dQQdd", contents)
    assert (target, trials, nlist, changes, credit) == (0.75, 50, 8, 7, 0)
    take, means = cursor(contents[40:]), {}
    for k in 1, 10, 100:
        weight, squared_weights = take("<f4", 2)
        sums, squares = take("<f4", 2, 192)
        assert 1 <= weight == squared_weights <= trials  # None has faded yet.
        assert np.all(sums**2 / weight <= squares + 1e-3) and np.all(squares <= sums + 1e-3)
        means[k] = sums / weight
    assert means[10][-1] == pytest.approx(index.health().recall_ceiling, abs=0.01)
    assert abs(means[10] - index.health().expected_recall).min() < 0.01
    assert sorted(take("<f4", 50, D).tolist()) == sorted(queries.tolist())
    assert 40 + take.position == len(contents)


def test_a_calibration_that_only_a_search_asked_for_is_not_saved():
    index = build("IVF8,TQ4_spill2")
    index.search(vectors(1), 1, params=faiss_tq.SearchParametersIVFTQ(recall_target=0.5))
    assert parsed(index).sections["CALI"] == bytes(64)
