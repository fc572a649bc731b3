"""The Python that the commands print. Each piece runs as it stands, in the same folder."""

from collections.abc import Sequence
from pathlib import Path

_IMPORT = "import faiss, faiss_tq"


def load(path: Path, parameter: str | None = None, value: float = 0) -> str:
    lines = [_IMPORT, f"index = faiss.read_index({str(path)!r})"]
    if parameter:
        lines.append(f'faiss.ParameterSpace().set_index_parameter(index, "{parameter}", {value})')
    return "\n".join(lines)


def read(paths: Sequence[Path], column: str | None) -> str:
    """Return lines that put the vectors of `paths` into `vectors`."""
    option = "" if column is None else f", array={column!r}"
    lines = ["from faiss_tq.cli.vectors import read_vectors"]
    if len(paths) == 1:
        return "\n".join([*lines, f"vectors = read_vectors({str(paths[0])!r}{option})"])
    each = f"[read_vectors(path{option}) for path in {list(map(str, paths))}]"
    return "\n".join(["import numpy", *lines, f"vectors = numpy.vstack({each})"])


def make(
    reading: str, d: int, metric: str, factory: str, nprobe: int, k_factor: float | None
) -> str:
    constant = "METRIC_L2" if metric == "l2" else "METRIC_INNER_PRODUCT"
    lines = [
        _IMPORT,
        reading,
        f'index = faiss.index_factory({d}, "{factory}", faiss.{constant})',
        "index.train(vectors)",
        "index.add(vectors)  # ids are row numbers; `faiss-tq build` keeps those of a file",
        f"faiss.extract_index_ivf(index).nprobe = {nprobe}",
    ]
    if k_factor is not None:
        lines.append(f"index.k_factor = {k_factor:g}")
    return "\n".join(lines)
