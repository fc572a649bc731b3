import numpy as np
import pytest


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    """The file of 1,500 unit vectors of 64 dimensions and 40 queries, in a cache of its own."""
    from bench.datasets import hdf5

    monkeypatch.setenv("FAISS_TQ_DATA", str(tmp_path))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(1540, 12)) @ rng.normal(size=(12, 64))
    hdf5.write(tmp_path / "tiny.hdf5", vectors[:1500], vectors[1500:], "angular")
    return tmp_path / "tiny.hdf5"
