"""Parquet and Arrow's own files, opened through pyarrow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from faiss_tq.cli._extras import import_extra
from faiss_tq.cli._inputs.arrow_tables import Table, leaf_arrays
from faiss_tq.cli._inputs.stored import HEAD_ROWS, Selection, Stored

_FILE_MAGIC = b"ARROW1"
# Where one file ends and another begins.
_ARROW_SEAM, _PARQUET_SEAM = b"\0ARROW1ARROW1\0\0", b"\0PAR1PAR1\x15"

_BUFFER_BYTES = 1 << 16


@contextmanager
def open_parquet(path: Path, selection: Selection) -> Iterator[Stored]:
    with _pyarrow("Parquet") as pa:
        pq = import_extra("pyarrow.parquet", "parquet", "Reading a Parquet file")
        # By default pyarrow reads a whole row group at once, and that may be the whole file.
        with pq.ParquetFile(
            path, pre_buffer=False, buffer_size=_BUFFER_BYTES, page_checksum_verification=True
        ) as file:
            table = _Parquet(file)
            _refuse_joined(path, _PARQUET_SEAM, table.last_data())
            yield Table(pa, table).stored(selection)


@contextmanager
def open_arrow(path: Path, selection: Selection) -> Iterator[Stored]:
    """Feather is Arrow's file format. Hugging Face writes its stream format under the same name."""
    with _pyarrow("Arrow") as pa, pa.memory_map(str(path)) as mapping:
        table = _Arrow(pa, mapping.read_buffer())
        if table.is_file:
            _refuse_joined(path, _ARROW_SEAM, table.last_data())
        yield Table(pa, table).stored(selection)


def _refuse_joined(path: Path, seam: bytes, start: int) -> None:
    """Of files that were joined end to end, pyarrow reads the first by the footer of the last."""
    with path.open("rb") as file:
        file.seek(min(max(start, 0), path.stat().st_size))
        window = b""
        while chunk := file.read(_BUFFER_BYTES):
            if seam in (window := window[-len(seam) :] + chunk):
                raise ValueError("it is several files joined end to end; give them one by one")


@contextmanager
def _pyarrow(format_name: str) -> Iterator[Any]:
    purpose = f"Reading a file of {format_name}"
    pa = import_extra("pyarrow", "parquet", purpose)
    import_extra("pyarrow.compute", "parquet", purpose)
    try:
        yield pa
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise ValueError(f"it is cut short, damaged or no {format_name} file ({error})") from None


class _Parquet:
    def __init__(self, file: Any) -> None:
        self._file, self.schema = file, file.schema_arrow

    def count(self) -> int:
        return int(self._file.metadata.num_rows)

    def last_data(self) -> int:
        """Return an offset near the end of the data that the footer describes."""
        metadata = self._file.metadata
        if not metadata.num_row_groups or not metadata.num_columns:
            return 0
        last = metadata.row_group(metadata.num_row_groups - 1).column(metadata.num_columns - 1)
        start = last.dictionary_page_offset or last.data_page_offset
        return int(start + last.total_compressed_size)

    def batches(self, names: Sequence[str], rows: int) -> Iterator[Any]:
        if self.count():
            yield from self._file.iter_batches(rows, columns=list(names), use_threads=False)

    def values_a_row(self, name: str) -> int:
        metadata, most = self._file.metadata, 1
        paths = [metadata.schema.column(i).path for i in range(metadata.num_columns)]
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            for i, path in enumerate(paths):
                if group.num_rows and f"{path}.".startswith(f"{name}."):
                    most = max(most, group.column(i).num_values // group.num_rows)
        return most


class _Arrow:
    def __init__(self, pa: Any, buffer: Any) -> None:
        self._pa, self._ipc, self._buffer = pa, pa.ipc, buffer
        self.is_file = buffer[: len(_FILE_MAGIC)].to_pybytes() == _FILE_MAGIC
        self.schema = (pa.ipc.open_file if self.is_file else pa.ipc.open_stream)(buffer).schema

    def count(self) -> int:
        return sum(batch.num_rows for batch in self.batches(self.schema.names[:1], 2**62))

    def last_data(self) -> int:
        """Return the offset of the last buffer that the footer describes, or 0 if compressed."""
        reader = self._ipc.open_file(self._buffer)
        count = reader.num_record_batches
        columns = reader.get_batch(count - 1).columns if count else []
        offsets = [b.address - self._buffer.address for c in columns for b in c.buffers() if b]
        return max((int(at) for at in offsets if 0 <= at < self._buffer.size), default=0)

    def batches(self, names: Sequence[str], rows: int) -> Iterator[Any]:
        needed = [
            i
            for i, field in enumerate(self.schema.names)
            if field in names or any(name.startswith(f"{field}.") for name in names)
        ]
        options = self._ipc.IpcReadOptions(included_fields=needed or [0], use_threads=False)
        for batch in self._whole_batches(options):
            # pyarrow trusts a file's offsets, and would read outside it.
            batch.validate(full=True)
            yield from (batch.slice(start, rows) for start in range(0, batch.num_rows, rows))

    def _whole_batches(self, options: Any) -> Iterator[Any]:
        if self.is_file:
            reader = self._ipc.open_file(self._buffer, options=options)
            yield from map(reader.get_batch, range(reader.num_record_batches))
            return
        # A writer that appends leaves one stream after another.
        source = self._pa.BufferReader(self._buffer)
        while source.tell() < self._buffer.size:
            if self._ipc.open_stream(self._buffer[source.tell() :]).schema != self.schema:
                raise ValueError("it has several streams, whose columns differ")
            yield from self._ipc.open_stream(source, options=options)

    def values_a_row(self, name: str) -> int:
        for batch in self.batches([name], HEAD_ROWS):
            cells = values = dict(leaf_arrays(batch.schema, batch.columns))[name]
            while hasattr(values.type, "value_field"):
                values = values.flatten()
            if rows := len(cells) - cells.null_count:
                return max(1, len(values) // int(rows))
        return 1
