import json
import sys
from types import SimpleNamespace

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


@pytest.fixture
def run_bench(monkeypatch, capsys):
    """Run `python -m bench` in this process, which saves the imports of a new one."""
    from bench.__main__ import main

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["bench", *map(str, words)])
        try:
            main()
        except SystemExit as end:
            return SimpleNamespace(failed=True, stderr=f"{capsys.readouterr().err}{end.code}")
        return SimpleNamespace(failed=False, stderr=capsys.readouterr().err)

    return run


@pytest.fixture
def tables(tiny, run_bench):
    """Run a command on the tiny set, and return the tables that it saves."""

    def run(name, *arguments):
        done = run_bench(name, tiny, "--threads", "1", *arguments)
        assert not done.failed, done.stderr
        (saved,) = tiny.parent.glob("results/*.json")
        return json.loads(saved.read_text())["tables"].values()

    return run
