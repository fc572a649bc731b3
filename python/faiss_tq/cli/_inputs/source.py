"""One or more files as a stream of float32 vectors and their ids, checked as they pass."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faiss_tq._convert import batch_rows, lossy_warning
from faiss_tq.cli._inputs.cells import as_id, as_key, shortened
from faiss_tq.cli._inputs.folders import Part, parts
from faiss_tq.cli._inputs.formats import open_stored
from faiss_tq.cli._inputs.id_values import ROW_IDS, IdError, as_ids, as_keys, digests, first_repeat
from faiss_tq.cli._inputs.metadata import plain
from faiss_tq.cli._inputs.names import is_made_up
from faiss_tq.cli._inputs.stored import Block, NoVectorsError, Origin, Selection, Stored, place
from faiss_tq.cli._progress import Progress
from faiss_tq.cli._task import LARGEST_VALUE


class RepeatedIdError(IdError):
    """Two rows have one id, so a result cannot be told from another."""


@dataclass(frozen=True)
class Batch:
    """`ids` are the row numbers if the input has none of its own, or is read with keys."""

    vectors: NDArray[np.float32]
    ids: NDArray[np.int64]


@dataclass(frozen=True)
class Records(Batch):
    """Rows for a collection. `keys` are the row numbers if the input has none."""

    keys: list[str | int]
    metadata: list[dict[str, Any]]


@dataclass(frozen=True)
class Sample(Batch):
    """Rows drawn at random, from `total` in all."""

    total: int


@dataclass
class _UnsureEnd:
    """One of `Origin.unsure_ends`, with the range of its values so far."""

    place: int
    doubt: str
    least: float = np.inf
    most: float = -np.inf

    def stays_whole(self, vectors: NDArray[Any]) -> bool:
        values = vectors[:, self.place].astype(np.float64)
        self.least, self.most = values.min(initial=self.least), values.max(initial=self.most)
        return bool((values == values.round()).all())


class Source:
    """The rows of `paths`, in order. Every error is a ValueError that names the file.

    Attributes
    ----------
    d, origin : the dimension, and where the first file with any rows has its vectors and ids
    """

    def __init__(self, paths: Sequence[Path], selection: Selection) -> None:
        self._selection = selection
        self.name = paths[0].name + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
        self.files: list[Path] = []
        self._parts: dict[Path, Part] = {}
        for path in paths:
            with _naming(path):
                found = parts(path) if path.is_dir() else None
            self.files += [path] if found is None else [part.path for part in found]
            self._parts.update((part.path, part) for part in found or ())
        self._first, self.d, self.origin, count = self._first_rows(paths[0])
        # In a file of very few rows, any column may happen to be distinct.
        settled = self.origin.ids is None and (self._first in self._parts or self.origin.text_ids)
        self._selection = replace(selection, usual_ids=self.origin.ids, guess_ids=not settled)
        # Known only of a single file whose rows can be read by number.
        self._count = count if len(self.files) == 1 else None
        if self.origin.transforms and len(self.files) > 1:
            raise ValueError(
                f"{self._first} is an index with transforms, and must be the only input"
            )
        if self.origin.unsure_ids:
            self._confirm_ids()

    @property
    def doubt(self) -> str | None:
        """Why a column that is read as a coordinate may be none."""
        return self.origin.doubt and f"{self._first} is read in full, but {self.origin.doubt}"

    def cautions(self) -> list[str]:
        """Return what the user should know of the vectors, though they can be read."""
        said = [self.doubt] if self.doubt else []
        if lossy := self.origin.lossy_codes:
            said.append(f"Recall is against decoded vectors: {lossy_warning(lossy)}")
        return said

    def records(self) -> Iterator[Records]:
        """Yield all rows with their keys and their other columns. The selection must be `keyed`."""
        return self._checked_blocks(with_metadata=True)

    def batches(self, first: int | None = None) -> Iterator[Batch]:
        """Yield all rows, in batches whose size depends only on `d`, after one of `first` rows."""
        return self._in_batches(self._checked_blocks(), first)

    def _in_batches(self, blocks: Iterable[Batch], first: int | None = None) -> Iterator[Batch]:
        batch, filled = self._empty_batch(first), 0
        for block in blocks:
            vectors, ids = block.vectors, block.ids
            while count := min(len(ids), len(batch.ids) - filled):
                batch.vectors[filled : filled + count] = vectors[:count]
                batch.ids[filled : filled + count] = ids[:count]
                vectors, ids, filled = vectors[count:], ids[count:], filled + count
                if filled == len(batch.ids):
                    yield batch
                    batch, filled = self._empty_batch(None), 0
        if filled:
            yield Batch(batch.vectors[:filled], batch.ids[:filled])

    def survey(self, size: int, progress: Progress) -> Sample:
        """Check every row and id, and keep a seeded sample of at most `size` rows."""
        rng = np.random.default_rng(0)
        vectors, ids = np.empty((0, self.d), np.float32), np.empty(0, np.int64)
        total = 0
        for batch in self._in_batches(self._refusing_repeats(self._checked_blocks())):
            progress.show(f"reading {self.name}: {total:,} vectors")
            rows = np.arange(total, total + len(batch.ids))
            total += len(rows)
            self._refuse_huge(batch.vectors, rows)
            if len(ids) < size:
                vectors.resize((min(size, total), self.d), refcheck=False)
                ids.resize(len(vectors), refcheck=False)
            # Reservoir sampling: row i draws one of i + 1 places, which may be in the sample.
            places = np.where(rows < size, rows, rng.integers(rows + 1))
            kept = np.flatnonzero(places < size)[::-1]
            places, last = np.unique(places[kept], return_index=True)
            vectors[places], ids[places] = batch.vectors[kept[last]], batch.ids[kept[last]]
        return Sample(vectors, ids, total)

    def sample(self, size: int, progress: Progress) -> tuple[NDArray[np.float32], int]:
        """Return a seeded sample and the number of all rows. Only it is read, where that can be."""
        if self._count is None:
            sample = self.survey(size, progress)
            return sample.vectors, sample.total
        progress.show(f"reading {self.name}")
        chosen = np.random.default_rng(0).choice(self._count, min(size, self._count), replace=False)
        return self._take(np.sort(chosen)), self._count

    def read(self, limit: int | None = None) -> NDArray[np.float32]:
        """Return all vectors, or the first `limit`, with no second copy of them in memory."""
        if self._count is not None:
            return self._take(np.arange(min(self._count, limit or self._count)))
        vectors = np.empty((0, self.d), np.float32)
        for batch in self._checked_blocks(limit):
            start = len(vectors)
            vectors.resize((start + len(batch.vectors), self.d), refcheck=False)
            vectors[start:] = batch.vectors
        return vectors

    def _empty_batch(self, rows: int | None) -> Batch:
        rows = rows or batch_rows(self.d)
        return Batch(np.empty((rows, self.d), np.float32), np.empty(rows, np.int64))

    def _take(self, chosen: NDArray[np.int64]) -> NDArray[np.float32]:
        vectors, step = np.empty((len(chosen), self.d), np.float32), batch_rows(self.d)
        with self._open(self._first) as stored:
            assert stored.take is not None
            for start in range(0, len(chosen), step):
                rows = chosen[start : start + step]
                vectors[start : start + step] = _as_float32(Block(stored.take(rows)), rows)
        return vectors

    @contextmanager
    def _open(self, path: Path, with_metadata: bool = False) -> Iterator[Stored]:
        part = self._parts.get(path, Part(path))
        selection = replace(
            self._selection,
            beside=part.beside,
            partitions=list(part.fields),
            with_metadata=with_metadata,
        )
        with _naming(path), ExitStack() as stack:
            try:
                stored = stack.enter_context(open_stored(path, selection))
            except NoVectorsError:
                # Spark leaves parts of no bytes, but so does a download that failed.
                if len(self.files) == 1 or not (path in self._parts or path.stat().st_size):
                    raise
                stored = Stored(())
            yield stored

    def _confirm_ids(self) -> None:
        """Read the ids through, and go back to row numbers if they prove to be none."""
        try:
            for _ in self._refusing_repeats(self._checked_blocks()):
                pass
        except IdError as error:
            fault = str(error).removeprefix("cannot read ").removesuffix(f"; {ROW_IDS}")
            why = f"{self.origin.ids!r} cannot serve, as {fault}"
            self.origin = replace(self.origin, ids=None, why_no_ids=why, unsure_ids=False)
            self._selection = replace(self._selection, with_ids=False)

    def _first_rows(self, named: Path) -> tuple[Path, int, Origin, int | None]:
        for path in self.files:
            with self._open(path) as stored:
                if stored.take and stored.count:
                    return path, stored.take(np.arange(1)).shape[1], stored.origin, stored.count
                for block in stored.blocks:
                    return path, block.vectors.shape[1], stored.origin, None
        raise ValueError(f"cannot read {named}: it holds no vectors")

    def _checked_blocks(
        self, limit: int | None = None, with_metadata: bool = False
    ) -> Iterator[Records]:
        """Keys are filled in only for a `keyed` selection, and metadata only if asked for."""
        total = 0
        ends = [_UnsureEnd(*end) for end in self.origin.unsure_ends]
        for path in self.files:
            fields = self._parts[path].fields if path in self._parts else {}
            with self._open(path, with_metadata) as stored:
                start = total
                for block in stored.blocks:
                    count = min(len(block.vectors), limit - total if limit else len(block.vectors))
                    rows = np.arange(total, total + count)
                    self._check_alike(path, stored.origin, block.vectors.shape[1], total - start)
                    vectors = _as_float32(block, rows - start)
                    ends = [end for end in ends if end.stays_whole(block.vectors)]
                    ids = rows
                    keys: list[Any] = rows.tolist() if self._selection.keyed else []
                    if self.origin.ids is not None and self._selection.keyed:
                        keys = as_keys(block, rows - start)
                    elif self.origin.ids is not None:
                        ids = as_ids(block, rows - start)
                    others = (block.metadata or [{}] * count) if with_metadata else []
                    yield Records(vectors, ids, keys, [plain(fields | each) for each in others])
                    total += count
                    if total == limit:
                        return
        for end in ends:
            if end.least < end.most:
                raise ValueError(f"cannot read {self._first}: {end.doubt}")

    def _check_alike(self, path: Path, origin: Origin, d: int, row: int) -> None:
        if d != self.d:
            first = "row 0" if path == self._first else f"row 0 of {self._first}"
            raise ValueError(f"{place(row)} has {d:,} values, and {first} has {self.d:,}")
        if (origin.ids is None) != (self.origin.ids is None):
            mine, its = ("no ids", "some") if origin.ids is None else ("ids", "none")
            raise IdError(f"it has {mine}, and {self._first} has {its}; {ROW_IDS}")
        for flag, field in (self._selection.flag, "vectors"), ("--id-column", "ids"):
            named, first_named = (str(getattr(each, field)) for each in (origin, self.origin))
            ours, theirs = (name.casefold().split(",") for name in (named, first_named))
            # Files that are named one by one may call their columns what they like.
            one_table = {path, self._first} <= self._parts.keys() or sorted(ours) == sorted(theirs)
            if one_table and ours != theirs:
                raise ValueError(
                    f"its {field} are {named!r}, and those of {self._first} {first_named!r}; "
                    f"choose with {flag}"
                )
        if origin.transforms and path != self._first:
            raise ValueError("it is an index with transforms, and must be the only input")
        if len({origin.distance, self.origin.distance} - {None}) > 1:
            raise ValueError(
                f"its metric is {origin.distance}, and that of {self._first} {self.origin.distance}"
            )

    def _refuse_huge(self, vectors: NDArray[np.float32], rows: NDArray[np.int64]) -> None:
        if max(vectors.max(), -vectors.min()) > LARGEST_VALUE:
            i, column = np.argwhere(np.abs(vectors) > LARGEST_VALUE)[0]
            where, _ = self._locate(rows[i])
            raise ValueError(
                f"{where} holds {vectors[i, column]:.3g}, and squared distances in "
                f"float32 allow {LARGEST_VALUE:g}. Scale the vectors, or check the file's type."
            )

    def _refusing_repeats(self, blocks: Iterable[Records]) -> Iterator[Records]:
        seen = []
        for block in blocks:
            if self.origin.ids is not None:
                seen.append(digests(block.keys) if self._selection.keyed else block.ids)
            yield block
        if seen and (repeat := first_repeat(np.concatenate(seen))):
            (earlier, value), (later, _) = map(self._locate, repeat)
            remedy = ROW_IDS
            guessed = self._selection.id_column is None and not self.origin.unsure_ids
            if guessed and is_made_up(str(self.origin.ids)):
                remedy = f"name column {self.origin.ids} in --column if it is no id, or {remedy}"
            shown = shortened(as_key(value) if self._selection.keyed else as_id(value))
            raise RepeatedIdError(f"{later} repeats the id {shown} of {earlier}; {remedy}")

    def _locate(self, wanted: int) -> tuple[str, Any]:
        """Read up to a row of the whole input, to name its place in its own file and its id."""
        total = 0
        for path in self.files:
            with self._open(path) as stored:
                start = total
                for block in stored.blocks:
                    if (i := wanted - total) < len(block.vectors):
                        its_id = None if block.ids is None else np.array(block.ids[i]).item()
                        return f"{block.place(i, wanted - start)} of {path}", its_id
                    total += len(block.vectors)
        return place(wanted), None


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        fault = IdError if isinstance(error, IdError) else ValueError
        raise fault(f"cannot read {path}: {cause}") from None


def _as_float32(block: Block, rows: NDArray[np.int64]) -> NDArray[np.float32]:
    """Convert the first rows of a block, whose numbers in the file are `rows`."""
    with np.errstate(over="ignore", invalid="ignore"):
        vectors = np.require(block.vectors[: len(rows)], np.float32, ["C", "W", "A"])
    finite = np.isfinite(vectors)
    if not finite.all():
        i, column = np.argwhere(~finite)[0]
        raise ValueError(
            f"{block.place(i, rows[i])}, column {column:,} holds {block.vectors[i, column]}, "
            "which is not a finite float32"
        )
    return vectors
