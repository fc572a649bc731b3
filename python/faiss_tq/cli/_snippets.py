"""The Python that the commands print. Each piece runs as it stands, in the same folder."""

from pathlib import Path

_IMPORT = "import faiss, faiss_tq"


def load(path: Path, parameter: str | None = None, value: float = 0) -> str:
    lines = [_IMPORT, f"index = faiss.read_index({str(path)!r})"]
    if parameter:
        lines.append(f'faiss.ParameterSpace().set_index_parameter(index, "{parameter}", {value})')
    return "\n".join(lines)


def make(d: int, metric: str, factory: str, nprobe: int, k_factor: float | None) -> str:
    """Return lines that make the empty index."""
    constant = "METRIC_L2" if metric == "l2" else "METRIC_INNER_PRODUCT"
    lines = [
        _IMPORT,
        f'index = faiss.index_factory({d}, "{factory}", faiss.{constant})',
        f"faiss.extract_index_ivf(index).nprobe = {nprobe}",
    ]
    if k_factor is not None:
        lines.append(f"index.k_factor = {k_factor:g}")
    lines.append("# Now train and add. From files, `faiss-tq build` with this --factory does both.")
    return "\n".join(lines)
