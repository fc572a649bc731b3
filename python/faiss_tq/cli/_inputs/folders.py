"""The files that make up a folder of parts, and their order."""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, takewhile, zip_longest
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from faiss_tq.cli._inputs.compression import open_bytes
from faiss_tq.cli._inputs.formats import Format, format_of, named_format
from faiss_tq.cli._inputs.layout import LONG_RUN
from faiss_tq.cli._inputs.metadata import text_reader
from faiss_tq.cli._inputs.names import mentions_embedding, names_embedding, quoted

# What each format keeps in a table's folder. Only that knows which rows are still there.
_TABLE_FORMATS = {
    "a Delta": ["_delta_log"],
    "an Iceberg": ["metadata/[0-9v]*.metadata.json*", "metadata/snap-*.avro"],
    "a Hudi": [".hoodie", ".hoodie_partition_metadata*"],
    "a Paimon": ["snapshot/snapshot-[0-9]*"],
    "a Lance": ["_versions/*.manifest"],
    "a DuckLake": ["ducklake-*.parquet"],
    "a Hive ACID": ["delete_delta_[0-9]*"],
}
_INSIDE_TABLE = re.compile(r"data|bucket-\d+|.+=.*")
# Parts are numbered in decimal or in hexadecimal, or named by a UUID.
_NUMBER = re.compile(r"[0-9a-fA-F]+")
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
# A folder of any format may have its settings or its notes under such names.
_SIDE_FILES = (".json", ".txt")
_TEXT_TABLES = (".csv", ".tsv")
# What a vector is in such a table: a long run of numbers, or more base64 than any hash has.
_VECTOR_TEXT = re.compile(rb"(?<![\d.])(\d[\d.eE+-]*+[^\w\n:/]++){%d}|[\w+/]{130}" % (LONG_RUN - 1))
_BIT_WIDTHS = {"4", "8", "16", "32", "64"}
_NOTE_BYTES = 1 << 16
_MOST_FRACTIONS_IN_NOTE = 64
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Part:
    """`fields` are those that the names of its folders give, as `day=1` does.

    `beside` are the folder's files in other formats that may hold vectors, one of each.
    """

    path: Path
    fields: dict[str, Any] = field(default_factory=dict)
    beside: Sequence[str] = ()


def parts(folder: Path) -> list[Part]:
    """Return the files in and below `folder` that are its table."""
    if (listed := _saved_dataset(folder)) is not None:
        return [Part(path) for path in listed]
    inner = [folder.resolve(), *folder.resolve().parents]
    for below in takewhile(lambda path: _INSIDE_TABLE.fullmatch(path.name), inner):
        _refuse_table_format(below.parent, "part of ")
    found: dict[Format, list[Path]] = defaultdict(list)
    for path, kind in _walk(folder, ()):
        found[kind].append(path.relative_to(folder))
    if not found:
        raise ValueError(
            "it is a folder with no Parquet files, nor any of another format that is read; "
            f"it has {quoted(sorted(_visible(folder))[:3])}"
        )
    chosen = _the_table(found)
    beside: list[str] = []
    for kind in (kind for kind in found if kind != chosen):
        paths = sorted(found[kind], key=lambda path: not mentions_embedding(str(path)))
        beside += islice((str(path) for path in paths if not _is_note(folder / path)), 1)
    return [
        Part(folder / path, fields, beside)
        for path, fields in zip(found[chosen], _partitions(found[chosen]), strict=True)
    ]


def _the_table(found: dict[Format, list[Path]]) -> Format:
    if parquet := next((kind for kind in found if kind.name == "Parquet"), None):
        return parquet
    kinds = [
        k for k, paths in found.items() if any(named_format(p) not in _SIDE_FILES for p in paths)
    ]
    kinds = kinds or list(found)
    paths = [path.as_posix() for kind in kinds for path in reversed(found[kind])]
    # The parts of one table share their path, less its partitions and its numbers.
    words = [re.split(r"[\W_]", _UUID.sub("0", re.sub(r"=[^/]*/", "/", path))) for path in paths]
    if not all(_count_parts(set(place)) for place in zip_longest(*words, fillvalue="")):
        series = {re.sub(r"(?<![^\W_])\d+", "#", path): path for path in paths}
        raise ValueError(
            f"its files are not the numbered parts of one table: {quoted(sorted(series.values()))}"
            "; name the ones to read"
        )
    return kinds[0]


def _count_parts(words: set[str]) -> bool:
    """Whether the words at one place in the files' names are one word, or the numbers of parts."""
    if len(words) == 1:
        return True
    if all(re.fullmatch(r"\d+|[0-9a-fA-F]{8,}", word) for word in words):
        return not words <= _BIT_WIDTHS
    # "part1" and "0a" are numbers in a series that has a start. "fp16", "ada" and "v1" are not.
    stem = os.path.commonprefix(list(words))
    starts = any(re.match(r"0*[01](?!\d)", word.removeprefix(stem)) for word in words)
    return starts and stem.lower() != "v" and len({_NUMBER.sub("#", w) for w in words}) == 1


def _is_note(path: Path) -> bool:
    """Whether a file is settings, notes or labels, by its name and by the numbers at its start."""
    extension = named_format(path)
    if extension not in _SIDE_FILES + _TEXT_TABLES or names_embedding(path.name.partition(".")[0]):
        return False
    with suppress(OSError, ValueError, ImportError), open_bytes(path) as file:
        start = file.read(_NOTE_BYTES).replace(b"\0", b"")  # UTF-16 has those between its digits.
        if extension in _TEXT_TABLES:
            return not _VECTOR_TEXT.search(start)
        return len(re.findall(rb"\d\.\d", start)) <= _MOST_FRACTIONS_IN_NOTE
    return True


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[tuple[Path, Format]]:
    """Yield the files of a known format that pyarrow would, which follows links."""
    if folder.resolve() in above:
        raise ValueError(f"{folder} is a link to a folder that contains it")
    _refuse_table_format(folder, "a folder that holds " if above else "")
    kinds: dict[Path, Format | None] = {}
    for path in (folder / name for name in _visible(folder)):
        if path.is_dir():
            kinds[path] = None
        elif kind := format_of(path):
            kinds[path] = kind
        elif not path.exists() and ("=" in path.name or not path.suffix):
            raise ValueError(f"{path} is a link that leads nowhere; is a disk not mounted?")
    for path in _in_order(list(kinds)):
        if kind := kinds[path]:
            yield path, kind
        else:
            yield from _walk(path, (*above, folder.resolve()))


def _visible(folder: Path) -> list[str]:
    # Writers keep their checksums, markers and unfinished parts under such names.
    return [name for name in os.listdir(folder) if not name.startswith((".", "_"))]


def _in_order(paths: Sequence[Path]) -> list[Path]:
    """Sort as pyarrow does, by the text of the path, but put part 2 before part 10."""
    widths: dict[str, set[int]] = defaultdict(set)

    def slot(number: re.Match[str]) -> str:
        return _NUMBER.sub("#", number.string[: number.start()])

    def padded(number: re.Match[str]) -> str:
        if len(widths[slot(number)]) == 1:
            return number[0]
        return re.sub(r"\d+", lambda digits: digits[0].zfill(30), number[0])

    if len({len(path.name) for path in paths}) == 1:
        return sorted(paths, key=lambda path: path.name)
    for path in paths:
        for number in _NUMBER.finditer(path.name):
            if not number[0].isalpha():
                widths[slot(number)].add(len(number[0]))
    return sorted(paths, key=lambda path: _NUMBER.sub(padded, path.name) + "/" * path.is_dir())


def _refuse_table_format(folder: Path, relation: str) -> None:
    for name, markers in _TABLE_FORMATS.items():
        if any(next(folder.glob(marker), None) for marker in markers):
            raise ValueError(
                f"it is {relation}{name} table, whose files keep deleted rows too; "
                "export it as plain Parquet"
            )


def _partitions(paths: Sequence[Path]) -> list[dict[str, Any]]:
    pairs = [[name.split("=", 1) for name in path.parts[:-1] if "=" in name] for path in paths]
    texts = [{unquote(k): unquote(v) for k, v in each if v != _NULL_PARTITION} for each in pairs]
    names = {name for each in texts for name in each}
    readers = {name: text_reader([each[name] for each in texts if name in each]) for name in names}
    return [{name: readers[name](value) for name, value in each.items()} for each in texts]


def _saved_dataset(folder: Path) -> list[Path] | None:
    """Return the files of Hugging Face's `save_to_disk`, which lists them, as caches lie there."""
    if splits := _settings(folder / "dataset_dict.json").get("splits"):
        if not isinstance(splits, list) or len(splits) > 1:
            raise ValueError(f"it has the splits {splits}; name the folder of each one to read")
        folder /= str(splits[0])
    state = _settings(folder / "state.json")
    if "_data_files" not in state:
        return None
    if state.get("_indices_data_files"):
        raise ValueError("its files keep rows that were filtered out; load it and save it again")
    try:
        return [folder / file["filename"] for file in state["_data_files"]]
    except (KeyError, TypeError):
        raise ValueError("its state.json does not list files as `save_to_disk` does") from None


def _settings(path: Path) -> dict[str, Any]:
    try:
        settings = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError):
        return {}
    return settings if isinstance(settings, dict) else {}
