import importlib.util
import os
import socket
import sys
from pathlib import Path
from types import ModuleType

import faiss
import pytest

BENCH = Path(__file__).parents[2] / "bench"

os.environ["LANGSMITH_TRACING"] = os.environ["LANGCHAIN_TRACING_V2"] = "false"


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """Fail a test that tries the network, even if a library swallows the error."""
    attempts = []

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise OSError("these tests run offline")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    yield
    assert not attempts


@pytest.fixture
def load_entry(monkeypatch):
    """Import an entry without its harness, whose base class adds nothing that it calls."""

    def load(path, base_module, base_class):
        stand_in = ModuleType(base_module)
        setattr(stand_in, base_class, object)
        monkeypatch.setitem(sys.modules, base_module, stand_in)
        spec = importlib.util.spec_from_file_location("entry", BENCH / path)
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    threads = faiss.omp_get_max_threads()
    yield load
    faiss.omp_set_num_threads(threads)
