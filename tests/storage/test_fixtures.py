"""Files that earlier releases wrote keep their meaning."""

import struct
from pathlib import Path

import container
import faiss
import numpy as np
import pytest
from storage_cases import build, saved, vectors

FOLDER = Path(__file__).parent / "fixtures"
(VERSION,) = struct.unpack_from("<I", saved(build("TQ1", n=1)), 4)
NAMES = ["flat", "ivf_l2", "ivf_ip", "adaptive", "nested"]


@pytest.mark.parametrize("flags", [0, faiss.IO_FLAG_MMAP, faiss.IO_FLAG_MMAP_IFC])
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_frozen_file_gives_its_recorded_answers(version, name, flags):
    index = faiss.read_index(str(FOLDER / f"v{version}/{name}.index"), flags)
    expected = np.load(FOLDER / f"v{version}/{name}.npz")
    distances, labels = index.search(expected["queries"], 5)
    np.testing.assert_array_equal(labels, expected["labels"])
    np.testing.assert_allclose(distances, expected["distances"], rtol=1e-3)
    np.testing.assert_allclose(
        index.reconstruct_batch(expected["ids"]), expected["reconstructions"], atol=1e-5
    )


@pytest.mark.parametrize("name", NAMES)
def test_present_version_is_written_as_it_was_frozen(name):
    def our_sections(data):
        # FAISS may change its own bytes, of which PLAN holds a sum.
        return [each for each in container.take_apart(data) if each[0] not in ("PLAN", "TREE")]

    path = FOLDER / f"v{VERSION}/{name}.index"
    assert our_sections(saved(faiss.read_index(str(path)))) == our_sections(path.read_bytes())


@pytest.mark.parametrize("name", ["ivf_l2", "ivf_ip", "adaptive"])
def test_frozen_file_takes_new_vectors(name):
    index = faiss.read_index(str(FOLDER / f"v{VERSION}/{name}.index"))
    index.set_direct_map_type(faiss.DirectMap.Hashtable)
    x, ids = vectors(300, seed=5), np.arange(300) + 10_000
    index.add_with_ids(x, ids)
    assert np.linalg.norm(index.reconstruct_batch(ids) - x) < 0.2 * np.linalg.norm(x)
