"""Files that earlier releases wrote keep their meaning."""

from pathlib import Path

import container
import faiss
import numpy as np
import pytest
from make_fixtures import CASES, FOLDER, answers
from storage_cases import assert_same_results, load, saved, vectors

import faiss_tq

FILES = [f"v{version}/{name}" for version, names in CASES.items() for name in names]

# These have their rows and postings made on loading.
UPGRADED = ["v1/adaptive", "v2/spilled", "v2/migrants", "v2/auto"]

# For this query, the base's fifth and sixth hits score 0.3% apart. The record predates the scoring
# in floats of codes that point the query's way, which puts the truly nearer one first.
RESCORED = {"v1/nested": ((0, 4), 50 * 2**33 - 5, 6.17224)}


def read(file, flags=0):
    return faiss.read_index(str(FOLDER / f"{file}.index"), flags)


def test_every_frozen_file_is_tested_and_is_of_its_version():
    paths = list(FOLDER.glob("*/*.index"))
    assert sorted(f"{path.parent.name}/{path.stem}" for path in paths) == sorted(FILES)
    assert all(f"v{faiss_tq.verify(str(path))}" == path.parent.name for path in paths)


def test_the_newest_version_has_frozen_files():
    with pytest.raises(RuntimeError, match="version"):
        load(container.seal(container.take_apart(saved(read(FILES[-1]))), max(CASES) + 1))


@pytest.mark.parametrize("flags", [0, faiss.IO_FLAG_MMAP, faiss.IO_FLAG_MMAP_IFC])
@pytest.mark.parametrize("file", FILES)
def test_frozen_file_gives_its_recorded_answers(file, flags):
    index, expected = read(file, flags), dict(np.load(FOLDER / f"{file}.npz"))
    if file in RESCORED:
        hit, label, distance = RESCORED[file]
        expected["labels"][hit], expected["distances"][hit] = label, distance
    distances, labels = answers(index, expected["queries"])
    np.testing.assert_array_equal(labels, expected["labels"])
    np.testing.assert_allclose(distances, expected["distances"], rtol=1e-3)
    np.testing.assert_allclose(
        index.reconstruct_batch(expected["ids"]), expected["reconstructions"], atol=1e-5
    )


@pytest.mark.parametrize("file", [file for file in FILES if file not in UPGRADED])
def test_frozen_file_is_written_as_it_was_frozen(file):
    def ours(data):
        # FAISS may change its own bytes, of which PLAN holds a sum.
        sections = container.take_apart(data)
        return data[:8], [each for each in sections if each[0] not in ("PLAN", "TREE")]

    assert ours(saved(read(file))) == ours((FOLDER / f"{file}.index").read_bytes())


@pytest.mark.parametrize("flags", [faiss.IO_FLAG_MMAP, faiss.IO_FLAG_MMAP_IFC])
@pytest.mark.parametrize("file", FILES)
def test_only_older_spilled_and_adaptive_files_are_copied_and_one_save_ends_that(file, flags, path):
    def is_mapped():
        return path in Path("/proc/self/maps").read_text()

    Path(path).write_bytes((FOLDER / f"{file}.index").read_bytes())
    index = faiss.read_index(path, flags)
    assert is_mapped() == (file not in UPGRADED)
    if file in UPGRADED:
        faiss.write_index(index, path)
        twin = faiss.read_index(path, flags)
        assert is_mapped() and faiss_tq.verify(path) == 3
        assert_same_results(twin, index)
        ids = np.load(FOLDER / f"{file}.npz")["ids"]
        np.testing.assert_array_equal(twin.reconstruct_batch(ids), index.reconstruct_batch(ids))


@pytest.mark.parametrize(
    "file", ["v1/ivf_l2", "v1/ivf_ip", *UPGRADED, "v3/spilled", "v3/moved", "v3/auto"]
)
def test_frozen_file_takes_new_vectors(file):
    index = read(file)
    index.set_direct_map_type(faiss.DirectMap.Hashtable)
    x, ids = vectors(300, seed=5), np.arange(300) + 10_000
    index.add_with_ids(x, ids)
    assert np.linalg.norm(index.reconstruct_batch(ids) - x) < 0.2 * np.linalg.norm(x)


@pytest.mark.parametrize("flags", [0, faiss.IO_FLAG_MMAP])
@pytest.mark.parametrize("file", ["v1/adaptive", "v2/migrants", "v3/moved"])
def test_frozen_adaptive_file_goes_on_adapting(file, flags):
    index = read(file, flags)
    before = index.reconstruct_n(0, index.ntotal)
    sections = dict(container.take_apart(saved(index)))
    ids = np.frombuffer(sections["RIDS"], "<i8")
    held = ids[len(ids) - index.health().held :]
    x = np.concatenate([vectors(1500, seed=10 + i) + np.float32(i / 2) for i in range(6)])
    index.add(x)
    assert index.nlist > 70 and index.health().imbalance < 1.5
    assert saved(index)[4] == 3
    index = load(saved(index))
    changed = (index.reconstruct_n(0, len(before)) != before).any(axis=1)
    assert set(np.flatnonzero(changed)) <= set(held) and len(held) < len(before) / 2
    found = index.search(x[::20], 1)[1][:, 0] - (index.ntotal - len(x))
    assert (found == np.arange(0, len(x), 20)).mean() >= 0.99


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_frozen_files_keep_their_spill_and_their_target(version):
    assert read(f"{version}/spilled").spill == 2
    auto = read(f"{version}/auto")
    assert "IVFauto" in repr(auto) and auto.recall_target == 0.8
    assert auto.health().expected_recall >= 0.8
    queries = vectors(200, seed=4)
    truth = faiss.knn(queries, auto.reconstruct_n(0, 300), 10, auto.metric_type)[1]
    assert 0.79 <= (auto.search(queries, 10)[1][:, :, None] == truth[:, None]).any(2).mean() < 0.99


def test_a_frozen_file_keeps_positional_ids():
    positional = read("v2/positional")
    positional.make_direct_map(False)
    last = positional.reconstruct_n(149, 1)
    assert positional.positional_ids and positional.remove_ids(np.arange(9)) == 9
    np.testing.assert_array_equal(positional.reconstruct_n(140, 1), last)
