import gzip
import io
import struct
import sys

import faiss
import h5py
import ml_dtypes
import numpy as np
import pytest
from faiss.contrib.vecs_io import fvecs_write
from safetensors.numpy import save

from faiss_tq.cli.vectors import read_vectors

X = np.random.default_rng(0).integers(0, 128, (50, 7))


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def hdf5(**arrays):
    stream = io.BytesIO()
    with h5py.File(stream, "w") as file:
        file.update(arrays)
    return stream.getvalue()


def npz(write=np.savez, **arrays):
    stream = io.BytesIO()
    write(stream, **arrays)
    return stream.getvalue()


def vecs(rows, code, order="<"):
    return b"".join(struct.pack(f"{order}i{len(row)}{code}", len(row), *row) for row in rows)


def flat(rows, code, order="<"):
    return struct.pack(f"{order}II{rows.size}{code}", *rows.shape, *rows.ravel())


def with_value(value):
    rows = X.astype(np.float64)
    rows[31, 2] = value
    return rows


@pytest.fixture
def read(tmp_path):
    def read(name, contents, **options):
        (tmp_path / name).write_bytes(contents)
        return read_vectors(tmp_path / name, **options)

    return read


def assert_ready_for_faiss(vectors, expected):
    assert type(vectors) is np.ndarray
    assert vectors.dtype == np.dtype("=f4")
    assert vectors.flags.c_contiguous
    assert vectors.flags.writeable
    np.testing.assert_array_equal(vectors, expected)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f2", "<f4", ">f4", "<f8", ">f8", "u1", "i1", ">i2", "<i8"])
def test_any_dtype_and_order_gives_the_same_vectors(read, dtype, order):
    stored = X.astype(dtype, order=order)
    assert_ready_for_faiss(read("x.npy", npy(stored)), X)
    assert_ready_for_faiss(read("x.hdf5", hdf5(train=stored)), X)
    assert_ready_for_faiss(read("x.npz", npz(a=stored)), X)
    assert_ready_for_faiss(read("x.npz", npz(np.savez_compressed, a=stored), limit=9), X[:9])


@pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, "f2", "f4", "f8", "i1"])
def test_the_types_of_models_are_read_by_their_values(read, dtype):
    stored = (X / 3 - 20).astype(dtype)
    for name, contents in ("x.safetensors", save({"a": stored})), ("x.npy", npy(stored)):
        assert_ready_for_faiss(read(name, contents), stored.astype(np.float32))


@pytest.mark.parametrize("shape", [(50, 1, 7), (50, 7, 1), (1, 50, 7), (1, 50, 1, 7, 1)], ids=str)
def test_axes_of_length_one_are_ignored(read, shape):
    stored = X.reshape(shape)
    files = {
        "c.npy": npy(stored),
        "f.npy": npy(np.asfortranarray(stored)),
        "x.h5": hdf5(a=stored),
        "x.npz": npz(a=stored),
        "x.safetensors": save({"a": stored}),
    }
    for name, contents in files.items():
        assert_ready_for_faiss(read(name, contents), X)
        assert_ready_for_faiss(read(name, contents, limit=3), X[:3])


def test_the_cropped_files_of_big_ann_are_read_with_either_header(read):
    assert_ready_for_faiss(read("base.1B.u8bin.crop_nb_20", flat(X[:20], "B")), X[:20])
    assert_ready_for_faiss(read("base.1B.fbin.crop_nb_20", flat(X, "f")[: 8 + 20 * 28]), X[:20])


def test_hdf5_links_are_followed(read, tmp_path):
    (tmp_path / "other.h5").write_bytes(hdf5(x=X))
    for train in h5py.SoftLink("/data/x"), h5py.ExternalLink("other.h5", "x"):
        contents = hdf5(**{"data/x": X, "test": X[:5], "train": train, "up": h5py.SoftLink("/")})
        assert_ready_for_faiss(read("x.h5", contents), X)
    assert_ready_for_faiss(read("x.h5", hdf5(a=X, alias=h5py.SoftLink("/a"))), X)
    with h5py.File(tmp_path / "hard.h5", "w") as file:
        file["base"], file["test"] = X, X[:5]
        file["train"] = file["base"]
    assert_ready_for_faiss(read_vectors(tmp_path / "hard.h5"), X)


def test_a_virtual_dataset_whose_source_is_gone_is_not_read_as_zeros(tmp_path):
    (tmp_path / "part.h5").write_bytes(hdf5(x=X))
    layout = h5py.VirtualLayout(X.shape, X.dtype)
    layout[:] = h5py.VirtualSource("part.h5", "x", X.shape)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_virtual_dataset("train", layout)
    assert_ready_for_faiss(read_vectors(tmp_path / "x.h5"), X)
    (tmp_path / "part.h5").unlink()
    with pytest.raises(ValueError, match="part.h5, which is missing"):
        read_vectors(tmp_path / "x.h5")


def test_ids_and_texts_beside_the_vectors_are_passed_over(read):
    texts = np.array(["a"] * 50, object)
    assert_ready_for_faiss(read("x.npz", npz(ids=X[:, :1], texts=texts, emb=X)), X)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("name", "write", "code", "rows"),
    [
        ("x.fvecs", vecs, "f", X / 4),
        ("x.bvecs", vecs, "B", X + 128),
        ("x.fbin", flat, "f", X / 4),
        ("x.u8bin", flat, "B", X + 128),
        ("x.i8bin", flat, "b", X - 128),
    ],
)
def test_raw_formats_are_read_in_either_byte_order(read, name, write, code, rows, order):
    assert_ready_for_faiss(read(name, write(rows, code, order)), rows)
    assert_ready_for_faiss(read(name.upper(), write(rows, code, order), limit=3), rows[:3])


@pytest.mark.parametrize("order", "<>")
def test_a_dimension_that_is_plausible_in_both_byte_orders_is_read_right(read, order):
    rows = np.random.default_rng(1).integers(0, 256, (300, 256))  # swapped, 256 is 65,536
    assert_ready_for_faiss(read("x.bvecs", vecs(rows, "B", order)), rows)


def test_fvecs_from_faiss_is_read(tmp_path):
    fvecs_write(str(tmp_path / "x.fvecs"), X.astype(np.float32))
    assert_ready_for_faiss(read_vectors(str(tmp_path / "x.fvecs")), X)


def test_a_file_of_many_blocks_is_read_whole(read):
    rows = np.random.default_rng(2).integers(0, 256, (9000, 1000), dtype=np.uint8)
    assert_ready_for_faiss(read("x.NPY", npy(rows)), rows)
    assert_ready_for_faiss(read("x.H5", hdf5(train=rows)), rows)
    assert_ready_for_faiss(read("x.NPZ", npz(a=rows)), rows)
    assert_ready_for_faiss(read("x.SafeTensors", save({"a": rows})), rows)


def test_hdf5_gives_the_named_array_then_train_then_its_only_matrix(read):
    assert_ready_for_faiss(read("x.h5", hdf5(train=X, test=X[:5]), array="test"), X[:5])
    assert_ready_for_faiss(read("x.h5", hdf5(train=X, test=X[:5])), X)
    assert_ready_for_faiss(read("x.h5", hdf5(**{"corpus/vectors": X, "ids": X[:, 0]})), X)


@pytest.mark.parametrize(
    "arrays",
    [
        {"emb": X, "train": np.arange(30)},
        {"emb_by_id": X.astype("f4")},
        {"emb": X.astype("f4"), "ids": h5py.SoftLink("/emb")},
        {"emb": X, "mean": X.mean(axis=0)[None, None]},
    ],
    ids=["a split named train", "a name like ids", "an alias like ids", "more axes"],
)
def test_hdf5_gives_its_only_matrix_whatever_lies_beside_it(read, arrays):
    assert_ready_for_faiss(read("x.h5", hdf5(**arrays)), X)


def test_a_matrix_beside_the_vectors_is_never_taken_for_them(read):
    with pytest.raises(ValueError, match="several matrices, 'emb', 'logits'"):
        read("x.h5", hdf5(emb=X[:, None], logits=np.tile(X, 3)))
    with pytest.raises(ValueError, match="no two-dimensional array"):
        read("x.h5", hdf5(hidden=np.ones((50, 7, 4)), input_ids=X.astype(int)))


def test_hdf5_entries_that_are_not_wanted_need_not_be_readable(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["train"], file[b"caf\xe9"] = X, [1]
        file.create_dataset("ids", (len(X),), "i8", external=[("gone.bin", 0, 8 * len(X))])
    assert_ready_for_faiss(read_vectors(tmp_path / "x.h5"), X)


BAD_FILES = [
    ("x.npy", b"", "it is empty"),
    ("x.dat", b"1,2\n", "ends in none of .npy"),
    ("x.npy", b"1,2\n", "numpy.save"),
    ("x.npy", npy(X)[:-9], "cut short"),
    ("x.npy", npy(X)[:20], "cut short"),
    ("x.npy", npy(X) + npy(X), "after its first array"),
    ("x.npy", npy(X[0]), r"shape is \(7,\)"),
    ("x.npy", npy(X.reshape(25, 2, 7)), r"shape is \(25, 2, 7\)"),
    ("x.npy", npy(X[:0]), "no vectors"),
    ("x.npy", npy(X.astype(object)), "pickled"),
    ("x.npy", npy(X.astype(complex)), "complex128, not real numbers"),
    ("x.npy", npy(X.astype(str)), "not real numbers"),
    ("x.npy", npy(with_value(np.nan)), "row 31, column 2 holds nan"),
    ("x.npy", npy(with_value(1e300)), r"row 31, column 2 holds 1e\+300"),
    ("x.npy", b"PK\x03\x04" + bytes(40), "zip archive"),
    ("x.npy", hdf5(train=X), "rename it to end in .hdf5"),
    ("x.fvecs", npy(X), "rename it to end in .npy"),
    ("x.fvecs.gz", gzip.compress(vecs(X, "f")), "gzip"),
    ("x.fvecs", vecs(X, "f")[:-4], "not whole rows of dimension 7 "),
    ("x.fvecs", vecs(X, "f", ">")[:-4], "not whole rows of dimension 7 "),
    ("x.fvecs", vecs([X[0], X[1], X[2, :3], X[3, :3]], "f"), "row 2 has dimension 3"),
    ("x.fvecs", bytes(64), "dimension 0"),
    ("x.bvecs", b"\xff" * 64, "64 bytes cannot hold"),
    ("x.fbin", b"\x01\x00", "header alone"),
    ("x.fbin", flat(X, "B"), "50 float32 vectors of dimension 7, 1,408 bytes.* has 358"),
    ("x.fbin", flat(X[:0], "f"), "no vectors"),
    ("x.u8bin", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ("x.hdf5", b"<!DOCTYPE html>", "failed download"),
    ("x.hdf5", b"1,2\n", "not an HDF5 file"),
    ("x.hdf5", hdf5(train=X)[:-100], "truncated"),
    ("x.hdf5", hdf5(a=X, b=X), "'a', 'b'; choose one with --column"),
    ("x.hdf5", hdf5(train=X[0], test=X), r"shape is \(7,\)"),
    ("x.hdf5", hdf5(train=h5py.SoftLink("/gone"), test=X), "'train' is a link that leads nowhere"),
    ("x.hdf5", hdf5(a=h5py.ExternalLink("gone.h5", "x"), b=X), "several matrices"),
    ("x.hdf5", hdf5(**{"g/" * 40 + "x": X}), "nested more than 32 deep"),
    ("x.npz", npz(a=X, b=X), "'a', 'b'; choose one with --column"),
    ("x.npz", npz(a=X)[:-30], "cut short"),
    ("x.npz", npz(a=X).replace(X[20].tobytes(), X[21].tobytes()), "damaged"),
    ("x.npz", npz(a=X.astype(object)), "pickled"),
    ("x.npz", npy(X), "rename it to end in .npy"),
    ("x.safetensors", save({"a": X})[:-9], "cut short"),
    ("x.safetensors", save({"a": X.astype(ml_dtypes.float8_e4m3fn)}), "holds F8_E4M3"),
    ("x.safetensors", save({"a": with_value(np.inf)}), "row 31, column 2 holds inf"),
    ("x.u8bin.crop_nb_21", flat(X, "B")[: 8 + 20 * 7], "header promises 50"),
    ("x.u8bin", flat(np.zeros((1, 2**20 + 1), int), "B"), "the most is 1,048,576"),
    ("x.index", faiss.serialize_index(faiss.IndexFlatL2(7)).tobytes()[:-4], "no whole index"),
    ("x.index", faiss.serialize_index(faiss.IndexFlatL2(7)).tobytes(), "no vectors"),
    ("x.hdf5", hdf5(train=X[0]), "no two-dimensional array"),
]


@pytest.mark.parametrize(
    ("name", "contents", "cause"), BAD_FILES, ids=[cause for _, _, cause in BAD_FILES]
)
def test_a_bad_file_is_refused_by_name_and_cause(read, name, contents, cause):
    with pytest.raises(ValueError, match=f"^cannot read .*{name}: .*{cause}"):
        read(name, contents)


def test_a_missing_file_a_folder_and_a_missing_array_are_named(tmp_path, read):
    with pytest.raises(ValueError, match="No such file"):
        read_vectors(tmp_path / "x.npy")
    with pytest.raises(ValueError, match="a folder with no Parquet files"):
        read_vectors(tmp_path)
    with pytest.raises(ValueError, match="no array 'base'; its matrices are: 'train'"):
        read("x.hdf5", hdf5(train=X), array="base")
    with pytest.raises(ValueError, match="no named arrays or columns"):
        read("x.npy", npy(X), array="base")


@pytest.mark.parametrize(
    ("name", "contents"),
    [("x.npy", npy(X)), ("x.fvecs", vecs(X, "f")), ("x.u8bin", flat(X, "B"))],
    ids=["npy", "fvecs", "u8bin"],
)
@pytest.mark.filterwarnings("ignore")  # NumPy warns of some headers that it still reads
def test_a_damaged_header_is_refused_or_keeps_the_shape(read, name, contents):
    rng = np.random.default_rng(3)
    for position in range(128):
        damaged = bytearray(contents)
        damaged[position] ^= 1 << rng.integers(8)
        try:
            outcome = read(name, damaged).shape
        except ValueError as error:
            outcome = str(error)[:11]
        assert outcome in (X.shape, "cannot read")


@pytest.mark.parametrize(
    ("name", "contents", "package", "extra"),
    [
        ("x.hdf5", hdf5(train=X), "h5py", "hdf5"),
        ("x.parquet", b"PAR1", "pyarrow", "parquet"),
        ("x.safetensors", save({"a": X}), "safetensors", "safetensors"),
        ("x.safetensors", save({"a": X.astype(ml_dtypes.bfloat16)}), "ml_dtypes", "safetensors"),
    ],
    ids=["h5py", "pyarrow", "safetensors", "ml_dtypes"],
)
def test_a_format_without_its_package_names_the_extra(
    read, monkeypatch, name, contents, package, extra
):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"pip install {package}.*\[{extra}\]"):
        read(name, contents)
