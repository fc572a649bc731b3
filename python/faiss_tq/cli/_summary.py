"""What `build` prints."""

from collections.abc import Iterator
from dataclasses import dataclass
from textwrap import shorten

from faiss_tq.cli._inputs import Source


@dataclass(frozen=True)
class Report:
    """The fields of --json. `path`, `bytes` and `python` are None if nothing was written."""

    path: str | None
    collection: bool
    factory: str
    vectors: int
    d: int
    metric: str
    files: int
    column: str | None
    id_column: str | None
    metadata: list[str]
    target_recall: float
    recall: float
    recall_on_stored: float | None
    recall_on_blends: float | None
    k: int
    queries: int
    query_file: str | None
    settings: dict[str, float]
    queries_per_second: float
    bytes: int | None
    held: int
    build_seconds: float
    notes: list[str]
    python: str | None


def notes(r: Report, source: Source) -> Iterator[str]:
    origin = source.origin
    if origin.ids is None:
        yield f"The {_ids(r)} are row numbers, from 0: {origin.why_no_ids}."
        if origin.text_ids and not r.collection:
            yield f"To keep {origin.text_ids!r} as keys, with the other columns, add --collection."
    if origin.transforms and not r.collection:
        names = ", ".join(type(transform).__name__ for transform in origin.transforms)
        yield f"The source's transforms are kept, and recall is measured after them: {names}."
    yield from source.cautions()
    if r.recall < r.target_recall:
        if (r.recall_on_stored or 0) >= r.target_recall:
            yield "Only the blends fall short. To be judged on your own queries, give --query-file."
        remedy = ", or re-rank on raw vectors: --factory IVFauto,TQ4,RFlat"
        yield (
            f"{r.factory} does not reach a recall of {100 * r.target_recall:g}%. "
            f"Ask for less{'.' if 'Flat' in r.factory or r.collection else remedy}"
        )
    mostly_held = "IVFauto" in r.factory and 2 * r.held > r.vectors and not r.collection
    if mostly_held and r.bytes and r.bytes > 4 * r.d * r.vectors:
        yield "For so few vectors, unless more will come, `--factory Flat` is smaller, and exact."


def lines(r: Report, source: Source) -> Iterator[str]:
    files = f" in {r.files:,} files" if r.files > 1 else ""
    count = "1 vector" if r.vectors == 1 else f"{r.vectors:,} vectors"
    yield f"{source.name}: {count} of dimension {r.d}{files}, {r.metric}"
    yield ""
    rows = {
        "vectors": r.column,
        _ids(r): r.id_column,
        "metadata": shorten(", ".join(r.metadata), 200, placeholder=" and more"),
        "index": ", ".join([r.factory, *(f"{name} {value}" for name, value in r.settings.items())]),
        f"recall@{r.k}": _recall(r),
        "speed": f"{r.queries_per_second:,.0f} queries/s in one batch, on one thread",
        "size": r.bytes
        and f"{r.bytes:,} bytes, {r.bytes / r.vectors:,.0f} a vector; float32 takes {4 * r.d:,}",
        "held": r.held and f"exact copies of {r.held:,}, within the size; their room is bounded",
    }
    yield from (f"{name:<11}{value}" for name, value in rows.items() if value)
    if r.notes:
        yield ""
        yield from r.notes
    yield ""
    if r.python is None:
        yield "Nothing was written."
    else:
        yield f"Wrote {r.path} in {r.build_seconds:,.1f} s. To load it:\n\n{r.python}"


def _ids(r: Report) -> str:
    return "keys" if r.collection else "ids"


def _recall(r: Report) -> str:
    if r.recall_on_blends is None:
        queries = f"queries of {r.query_file}" if r.query_file else "of the vectors"
        return f"{r.recall:.1%} against exact search, on {r.queries:,} {queries}"
    return (
        f"{r.recall:.1%} against exact search: {r.recall_on_stored:.1%} on {r.queries:,} of the "
        f"vectors, {r.recall_on_blends:.1%} on blends of two"
    )
