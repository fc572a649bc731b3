"""Exercises the plugin on the installed FAISS. Usage: exchange_files.py write|read FOLDER

`write` saves indexes and their results in the folder. `read` loads all that it finds there.
"""

import pickle
import sys
from pathlib import Path

import faiss
import numpy as np

import faiss_tq

STRINGS = [
    "TQ4s",
    "IVF8,TQ4s",
    "IVF8,TQ4s_adaptive",
    "IVF8_HNSW8,TQ5,RFlat",
    "IDMap2,L2norm,IVF8,TQ4s,Refine(TQ8)",
]
X = np.random.default_rng(0).standard_normal((600, 24), dtype=np.float32)
QUERIES = X[:20]


def build(string):
    index = faiss.index_factory(X.shape[1], string)
    index.train(X)
    if string.startswith("IDMap"):
        index.add_with_ids(X, np.arange(len(X)))
    else:
        index.add(X)
    faiss.ParameterSpace().set_index_parameters(index, "cascade_margin=3")
    # In an adaptive index, a vector need not lie in the list of its nearest centroid.
    if ivf := faiss.try_extract_index_ivf(index):
        ivf.nprobe = ivf.nlist
    return index


def exercise_ivf():
    """Crosses into FAISS at each place where the layouts differ."""
    index = build("IVF8,TQ4s")
    everything = faiss_tq.SearchParametersIVFTQ(nprobe=8, cascade=False)
    expected = index.search(QUERIES, 5, params=everything)[1]
    index.nprobe, index.cascade = 8, False
    _, labels, codes = index.search_and_return_codes(QUERIES, 5, include_listnos=True)
    np.testing.assert_array_equal(labels, expected)
    np.testing.assert_array_equal(codes[:, 0], index.sa_encode(QUERIES))

    odd = faiss.IDSelectorBatch(np.arange(1, len(X), 2))
    params = faiss.SearchParametersIVF(nprobe=8, sel=odd)
    assert (index.search(QUERIES, 5, params=params)[1] % 2 == 1).all()

    # FAISS's own search drives our scanner.
    scanned = np.empty((len(QUERIES), 5), np.int64)
    scanner = index.get_InvertedListScanner(False, None, None)
    for query, row in zip(QUERIES, scanned, strict=True):
        scores = np.full(5, np.inf, np.float32)
        scanner.set_query(faiss.swig_ptr(query))
        for number in range(index.nlist):
            scanner.set_list(number, 0)
            lists, ptr = index.invlists, faiss.swig_ptr
            size, ids, codes = (
                f(number) for f in (lists.list_size, lists.get_ids, lists.get_codes)
            )
            scanner.scan_codes(size, codes, ids, ptr(scores), ptr(row), 5)
            lists.release_codes(number, codes)
    np.testing.assert_array_equal(np.sort(scanned), np.sort(expected))

    index.refresh(nlist=4, source=X)
    assert index.health().nlist == 4
    assert index.remove_ids(np.arange(10)) == 10


def write(folder):
    exercise_ivf()
    for number, string in enumerate(STRINGS):
        index = build(string)
        distances, labels = index.search(QUERIES, 5)
        np.testing.assert_array_equal(labels[:, 0], np.arange(len(QUERIES)))
        for copy in faiss.clone_index(index), pickle.loads(pickle.dumps(index)):
            np.testing.assert_array_equal(copy.search(QUERIES, 5)[1], labels)
        path = folder / f"{faiss.__version__}-{number}.index"
        faiss.write_index(index, str(path))
        np.savez(path.with_suffix(".npz"), distances=distances, labels=labels)
    print(faiss.__version__)


def read(folder):
    paths = sorted(folder.glob("*.index"))
    for path in paths:
        saved = np.load(path.with_suffix(".npz"))
        for flags in 0, faiss.IO_FLAG_MMAP_IFC:
            distances, labels = faiss.read_index(str(path), flags).search(QUERIES, 5)
            np.testing.assert_array_equal(labels, saved["labels"], err_msg=path.name)
            np.testing.assert_allclose(distances, saved["distances"], atol=1e-4)
    print(len(paths))


if __name__ == "__main__":
    {"write": write, "read": read}[sys.argv[1]](Path(sys.argv[2]))
