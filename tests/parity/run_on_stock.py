"""Records what FAISS does with its own indexes before and after the plugin's import, as JSON."""

import hashlib
import importlib
import json
import pickle
import tempfile
from pathlib import Path

import faiss
import numpy as np
from faiss.contrib import factory_tools

STRINGS = [
    "Flat",
    "SQ8",
    "SQtqmse4",
    "HNSW8",
    "IVF4,SQ8",
    "IVF4_HNSW8,PQ4x4fs",
    "IMI2x1,Flat",
    "L2norm,IVF4,Flat",
    "ITQ,LSH",
    "IDMap2,PCA8,IVF4,SQ4,Refine(SQ8)",
    "IVF4,Flat,RFlat",
    "IVF4,Nonsense",
]
X = np.random.default_rng(0).standard_normal((700, 16), dtype="float32")


def outcome(call):
    try:
        return call()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def digest(*arrays):
    return hashlib.sha256(b"".join(map(bytes, arrays))).hexdigest()


def observe(string, path):
    index = faiss.index_factory(16, string)
    index.train(X)
    index.add_with_ids(X, np.arange(700)) if "IDMap" in string else index.add(X)
    faiss.write_index(index, str(path))
    calls = {
        "class": lambda: type(index).__name__,
        "file": lambda: digest(path.read_bytes()),
        "read": lambda: type(faiss.read_index(str(path))).__name__,
        "mapped": lambda: digest(*faiss.read_index(str(path), faiss.IO_FLAG_MMAP).search(X[:9], 5)),
        "cut": lambda: faiss.deserialize_index(faiss.serialize_index(index)[:30]),
        "missing": lambda: faiss.read_index(str(path) + ".missing"),
        "clone": lambda: digest(faiss.serialize_index(faiss.clone_index(index))),
        "pickle": lambda: digest(*pickle.loads(pickle.dumps(index)).search(X[:9], 5)),
        "ivf": lambda: type(faiss.extract_index_ivf(index)).__name__,
        "size": lambda: factory_tools.get_code_size(16, string),
        "string": lambda: factory_tools.reverse_index_factory(index),
        "nprobe": lambda: faiss.ParameterSpace().set_index_parameter(index, "nprobe", 2),
        "cascade": lambda: faiss.ParameterSpace().set_index_parameter(index, "cascade", 0),
        "search": lambda: digest(*index.search(X[:9], 5)),
    }
    return {name: outcome(call) for name, call in calls.items()}


def observe_all(path):
    return {string: outcome(lambda s=string: observe(s, path)) for string in STRINGS}


if __name__ == "__main__":
    faiss.omp_set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        before = observe_all(Path(folder, "index"))
        importlib.import_module("faiss_tq")
        print(json.dumps([before, observe_all(Path(folder, "index"))]))
