"""Which opener reads a file, and what a file that cannot be read may be instead."""

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from pathlib import Path

from faiss_tq.cli._inputs import delimited, faiss_file, json_lines, matrices, named_arrays, parquet
from faiss_tq.cli._inputs.stored import Selection, Stored

_Opener = Callable[[Path, Selection], AbstractContextManager[Stored]]

_OPENERS: dict[str, _Opener] = {
    ".npy": matrices.open_npy,
    ".npz": named_arrays.open_npz,
    ".hdf5": named_arrays.open_hdf5,
    ".h5": named_arrays.open_hdf5,
    ".safetensors": named_arrays.open_safetensors,
    ".fvecs": partial(matrices.open_vecs, element="f4"),
    ".bvecs": partial(matrices.open_vecs, element="u1"),
    ".fbin": partial(matrices.open_bin, element="f4"),
    ".u8bin": partial(matrices.open_bin, element="u1"),
    ".i8bin": partial(matrices.open_bin, element="i1"),
    ".parquet": parquet.open_parquet,
    ".pq": parquet.open_parquet,
    ".csv": delimited.open_delimited,
    ".tsv": delimited.open_delimited,
    ".txt": delimited.open_delimited,
    ".jsonl": json_lines.open_json_lines,
    ".ndjson": json_lines.open_json_lines,
    ".json": json_lines.open_json_lines,
}
EXTENSIONS = tuple(_OPENERS)

_PARQUET = b"PAR1"
# A file's first bytes, the extensions under which they are expected, and what to say elsewhere.
_SIGNATURES = [
    (b"\x93NUMPY", ".npy", "it is a NumPy file; rename it to end in .npy"),
    (b"\x89HDF\r\n\x1a\n", ".hdf5 .h5", "it is an HDF5 file; rename it to end in .hdf5"),
    (_PARQUET, ".parquet .pq", "it is a Parquet file; rename it to end in .parquet"),
    (b"PK\x03\x04", ".npz", "it is a zip archive; rename an .npz, or save a .pt as safetensors"),
    (b"\x1f\x8b\x08", "", "it is compressed with gzip; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "", "it is compressed with Zstandard; unpack it first"),
    (b"version https://git-lfs", "", "it is a Git LFS pointer; fetch the data with `git lfs pull`"),
    (b"<!DOCTYPE", "", "it is a web page, as a failed download leaves"),
    (b"<html", "", "it is a web page, as a failed download leaves"),
]


@contextmanager
def open_stored(path: Path, selection: Selection) -> Iterator[Stored]:
    """Open `path` by its extension, or as an index or a Parquet file if it starts like one."""
    if path.exists() and not path.is_file():
        raise ValueError("it is a pipe or a device, which cannot be read twice; save it to a file")
    head, extension = _head(path), named_format(path)
    if not head:
        raise ValueError("it is empty")
    with ExitStack() as stack:
        try:
            stored = stack.enter_context(_opener(path, extension)(path, selection))
        except ValueError:
            for magic, expected, hint in _SIGNATURES:
                if head.startswith(magic) and extension not in expected.split():
                    raise ValueError(hint) from None
            raise
        yield stored


def named_format(path: Path) -> str | None:
    """Return the extension of a file of vectors, or None if the name has none of them."""
    # big-ann-benchmarks names the first N rows of a set so.
    extension = Path(re.sub(r"\.crop_nb_\d+$", "", path.name.lower())).suffix
    return extension if extension in _OPENERS else None


def is_index(path: Path) -> bool:
    """Whether `path` is a saved index. These have no usual extension, but start with a tag."""
    if named_format(path) or not path.is_file():
        return False
    # In FAISS's own format, the tag is followed by the dimension.
    return re.match(rb"TQix|I[A-Za-z0-9]{3}...\x00", _head(path), re.DOTALL) is not None


def parts(folder: Path) -> list[Path]:
    """Return the Parquet files in and below `folder`, with part 2 before part 10."""
    if (folder / "_delta_log").is_dir():
        raise ValueError(
            "it is a Delta table, whose folder keeps deleted rows too; export it as plain Parquet"
        )
    found = [
        path
        for path in folder.rglob("*")
        # Writers keep their checksums, markers and unfinished parts under such names.
        if not any(name.startswith((".", "_")) for name in path.relative_to(folder).parts)
        and not path.is_dir()
        and (_OPENERS.get(path.suffix.lower()) is parquet.open_parquet or _is_parquet(path))
    ]
    if not found:
        raise ValueError("it is a folder with no Parquet files; name other files one by one")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(30), str(path)))


def _opener(path: Path, extension: str | None) -> _Opener:
    if extension is not None:
        return _OPENERS[extension]
    if is_index(path):
        return faiss_file.open_index
    if _is_parquet(path):
        return parquet.open_parquet
    raise ValueError(f"it is no FAISS index, and its name ends in none of {', '.join(EXTENSIONS)}")


def _is_parquet(path: Path) -> bool:
    return path.is_file() and _head(path).startswith(_PARQUET)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(32)
