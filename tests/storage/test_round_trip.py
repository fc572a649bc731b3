import copy
import io
import os
import pickle
import threading
from pathlib import Path

import faiss
import numpy as np
import pytest
from storage_cases import IP, L2, D, assert_same_results, build, load, run_python, saved, vectors

import faiss_tq

TREES = [
    "TQ1",
    "TQ4s",
    "IVF8,TQ8",
    "IVF8,TQ4s_adaptive",
    "IVF16_HNSW8,TQ3s",
    "IMI2x2,TQ4",
    "L2norm,IVF8,TQ4s",
    "IDMap,PCA12,IVF8,TQ4s",
    "IDMap2,TQ4s",
    "IVF8,TQ2,RFlat",
    "IVF8,SQ4,Refine(TQ8)",
    "IDMap2,RR,IVF8,TQ2s,Refine(TQ8)",
]


def through_file(flags):
    def transport(index, path):
        faiss.write_index(index, path)
        return faiss.read_index(path, flags)

    return transport


def through_callbacks(index, _):
    stream = io.BytesIO()
    faiss.write_index(index, faiss.PyCallbackIOWriter(stream.write))
    stream.seek(0)
    return faiss.read_index(faiss.PyCallbackIOReader(lambda size: stream.read(min(size, 1000))))


TRANSPORTS = {
    "file": through_file(0),
    "mmap": through_file(faiss.IO_FLAG_MMAP),
    "mmap_ifc": through_file(faiss.IO_FLAG_MMAP_IFC),
    "callbacks": through_callbacks,
    "clone": lambda index, _: faiss.clone_index(index),
    "pickle": lambda index, _: pickle.loads(pickle.dumps(index)),
    "deepcopy": lambda index, _: copy.deepcopy(index),
}


@pytest.mark.parametrize("metric", [L2, IP])
@pytest.mark.parametrize("description", TREES)
def test_copy_has_the_same_class_results_and_bytes(description, metric, path):
    index = build(description, L2 if "IMI" in description else metric)
    for name, transport in TRANSPORTS.items():
        twin = transport(index, path)
        assert type(twin) is type(index), name
        assert_same_results(twin, index)
        # FAISS turns the lists of a stock IVF into on-disk ones under IO_FLAG_MMAP.
        if not (name == "mmap" and "SQ4" in description):
            assert saved(twin) == saved(index), name


@pytest.mark.parametrize("transport", TRANSPORTS)
@pytest.mark.parametrize("description", ["TQ4s", "IVF8,TQ4s", "IVF8,TQ4s_adaptive"])
def test_copy_goes_on_as_the_original_would(description, transport, path):
    index = build(description)
    before = saved(index)
    twin = TRANSPORTS[transport](index, path)

    def go_on(each):
        each.remove_ids(np.arange(100, 400))
        each.add(vectors(1200, seed=2) + 3)

    go_on(twin)
    assert saved(index) == before
    go_on(index)
    assert saved(twin) == saved(index) != before


@pytest.mark.parametrize("description", ["TQ4s", "IVF8,TQ4s", "IVF8,TQ4s_adaptive", "PCA8,TQ2"])
@pytest.mark.parametrize("transport", ["file", "mmap", "clone"])
def test_untouched_index_can_be_trained_after_loading(description, transport, path):
    index = faiss.index_factory(D, description)
    twin = TRANSPORTS[transport](index, path)
    assert twin.is_trained == index.is_trained
    for each in (index, twin):
        each.train(vectors(400))
        each.add(vectors(400))
    assert_same_results(twin, index)


@pytest.mark.parametrize("d", [1, 3, 56, 769])
@pytest.mark.parametrize("n", [1, 32, 33, 256, 257])
def test_every_page_shape_keeps_its_codes(d, n, path):
    index = build("TQ3s", n=n, d=d)
    for transport in ("file", "mmap"):
        twin = TRANSPORTS[transport](index, path)
        np.testing.assert_array_equal(twin.reconstruct_n(0, n), index.reconstruct_n(0, n))
        assert_same_results(twin, index)


def test_settings_survive():
    settings = {
        "nprobe": 5,
        "max_codes": 700,
        "parallel_mode": 2,
        "by_residual": False,
        "quantizer_trains_alone": "\x02",
        "cascade": False,
        "cascade_margin": 0.5,
        "estimator": faiss_tq.ESTIMATOR_PLAIN,
        "fit_scale": False,
        "taper": True,
        "refresh_every": 12345,
    }
    clustering = {"niter": 3, "spherical": True, "seed": 9, "max_points_per_centroid": 77}
    index = faiss_tq.IndexIVFTQ(faiss.IndexFlatL2(D), D, 8, 3, False, seed=2**63 + 1)
    for target, values in ((index, settings), (index.cp, clustering)):
        for name, value in values.items():
            setattr(target, name, value)
    twin = load(saved(index))
    assert {name: getattr(twin, name) for name in settings} == settings
    assert {name: getattr(twin.cp, name) for name in clustering} == clustering
    assert (twin.nbits, twin.sign_refine, twin.seed) == (3, False, 2**63 + 1)


def test_health_and_the_count_towards_a_refresh_survive(index):
    index.refresh_every = 2000
    twin = load(saved(index))
    assert twin.health() == index.health()
    centroids = index.quantizer.reconstruct_n(0, 8)
    for each in (index, twin):
        each.add(vectors(600, seed=3))
    assert not np.array_equal(twin.quantizer.reconstruct_n(0, 8), centroids)
    assert saved(twin) == saved(index)


def test_loaded_index_refreshes_from_its_refine_vectors():
    index = build("IVF8,TQ2,RFlat")
    twin = load(saved(index))
    faiss.extract_index_ivf(index).refresh(source=vectors(1500))
    faiss.extract_index_ivf(twin).refresh()
    assert saved(twin) == saved(index)


@pytest.mark.parametrize(
    ("kind", "ids"),
    [
        (faiss.DirectMap.Array, None),
        (faiss.DirectMap.Hashtable, np.arange(300) * 2**31 - 2**35),
        (faiss.DirectMap.Hashtable, np.arange(300) % 50),
    ],
    ids=["array", "wide ids", "repeated ids"],
)
@pytest.mark.parametrize("transport", ["file", "mmap"])
def test_direct_map_finds_the_same_vectors(index, kind, ids, transport, path):
    index.reset()
    index.set_direct_map_type(kind)
    if ids is None:
        index.add(vectors(300))
        ids = np.arange(300)
    else:
        index.add_with_ids(vectors(300), ids)
    twin = TRANSPORTS[transport](index, path)
    assert twin.direct_map.type == kind
    np.testing.assert_array_equal(twin.reconstruct_batch(ids), index.reconstruct_batch(ids))


def test_tq_coarse_quantizer_survives():
    quantizer = faiss_tq.IndexTQ(D, 8, False)
    index = faiss_tq.IndexIVFTQ(quantizer, D, 8)
    quantizer.add(vectors(8))
    index.train(vectors(8))
    index.add(vectors(500))
    assert_same_results(load(saved(index)), index)


def test_independent_quantizer_survives():
    index = faiss.IndexIVFIndependentQuantizer(
        faiss.IndexFlatL2(D), faiss.index_factory(8, "IVF8,TQ4s"), faiss.PCAMatrix(D, 8)
    )
    index.train(vectors(500))
    index.add(vectors(500))
    assert_same_results(load(saved(index)), index)


def test_file_takes_at_most_five_eighths_of_d_plus_16_bytes_a_vector():
    # A thousand vectors a list, as for a million in IVF1000.
    assert len(saved(build("IVF20,TQ4s", n=20_000, d=128))) <= 20_000 * (5 * 128 / 8 + 16)


def test_bytes_do_not_depend_on_what_was_removed():
    index = build("TQ4s", n=300)
    index.remove_ids(np.arange(70, 300))
    assert saved(index) == saved(build("TQ4s", n=70))


@pytest.mark.parametrize("flags", [0, faiss.IO_FLAG_MMAP])
def test_indexes_can_follow_one_another_in_a_file(flags, path):
    indexes = [build("IVF8,TQ4s"), build("SQ8"), build("TQ2")]
    Path(path).write_bytes(b"".join(map(saved, indexes)))
    reader = faiss.FileIOReader(path)
    for index in indexes:
        assert_same_results(faiss.read_index(reader, flags), index)


@pytest.mark.parametrize("description", ["IVF8,TQ4s,RFlat", "IVF8,SQ8"])
def test_index_passes_through_a_named_pipe(description, path):
    index = build(description)
    os.mkfifo(path)
    writer = threading.Thread(target=faiss.write_index, args=(index, path), daemon=True)
    writer.start()
    assert_same_results(faiss.read_index(path), index)
    writer.join()
    assert Path(path).is_fifo()


def test_error_in_a_callback_leaves_the_index_usable(index):
    def refuse(_):
        raise OSError("no room")

    with pytest.raises((RuntimeError, OSError)):
        faiss.write_index(index, faiss.PyCallbackIOWriter(refuse))
    index.add(vectors(5))
    assert load(saved(index)).ntotal == 1505


def test_searches_go_on_during_a_save(index):
    twin = faiss.clone_index(index)

    def search_meanwhile(data):
        assert_same_results(index, twin)
        return len(data)

    faiss.write_index(index, faiss.PyCallbackIOWriter(search_meanwhile))


def test_stock_index_keeps_the_bytes_and_the_readers_of_faiss(path):
    index = build("IVF8,SQ8")
    faiss.write_index(index, path)
    faiss.swigfaiss.write_index(index, path + ".stock")
    data = np.fromfile(path, np.uint8)
    assert data.tobytes() == Path(path + ".stock").read_bytes()
    mapped = faiss.read_index(path, faiss.IO_FLAG_MMAP)
    assert isinstance(faiss.downcast_InvertedLists(mapped.invlists), faiss.OnDiskInvertedLists)
    assert_same_results(through_callbacks(index, None), index)

    flat = build("Flat")
    data = faiss.serialize_index(flat)
    view = faiss.read_index(faiss.ZeroCopyIOReader(faiss.swig_ptr(data), data.size))
    faiss.write_index(flat, path + ".flat")
    assert not view.codes.is_owned
    assert not faiss.read_index(path + ".flat", faiss.IO_FLAG_MMAP_IFC).codes.is_owned


def test_faiss_without_the_plugin_refuses_the_file(index, path):
    faiss.write_index(index, path)
    result = run_python("import sys, faiss; faiss.read_index(sys.argv[1])", path)
    assert result.returncode == 1
    assert '"TQix") not recognized' in result.stderr
