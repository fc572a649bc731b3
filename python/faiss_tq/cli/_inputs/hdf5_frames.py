"""A DataFrame as pandas's `to_hdf` saves it: a matrix, or block, for the columns of each type."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from faiss_tq._convert import batch_rows
from faiss_tq.cli._inputs.columns import Column
from faiss_tq.cli._inputs.layout import Layout, choose
from faiss_tq.cli._inputs.names import quoted
from faiss_tq.cli._inputs.stored import HEAD_ROWS, Block, Selection, Stored, by_rows

PICKLED = "holds pickled Python objects, which are never loaded; save it as Parquet"

_Read = Callable[[Any, int, slice], NDArray[Any]]


def attribute(node: Any, name: str) -> str | None:
    value = node.attrs.get(name)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else None


def is_pickled(dataset: Any) -> bool:
    return attribute(dataset, "PSEUDOATOM") == "object"


def _refuse_several_blocks(group: Any) -> None:
    """With no names to go by, a frame can be read only as a whole block."""
    blocks = [data for name, data in group.items() if name.endswith("_values") and data.ndim == 2]
    if len(blocks) > 1:
        widest = max(blocks, key=lambda data: data.shape[1])
        ids = [data for data in blocks if data.dtype.kind in "iu" and data.shape[1] == 1]
        flags = [f"--column {widest.name[1:]}", *(f"--id-column {d.name[1:]}" for d in ids[:1])]
        raise ValueError(
            "pandas pickles column names that mix numbers and text, and pickles are never loaded. "
            f"Save it after rename(columns=str), or give `{' '.join(flags)}`"
        )


class Frame:
    """`places` has the dataset of each column, and its place there. `read` reads rows of one."""

    def __init__(self, places: dict[str, tuple[Any, int]], index: Any, read: _Read) -> None:
        self._places, self._index, self._read = places, index, read
        self._pickled = [name for name, (data, _) in places.items() if is_pickled(data)]
        self.has_numbers = sum(data is not index for data, _ in places.values()) > len(
            self._pickled
        )

    @classmethod
    def of(cls, group: Any, read: _Read) -> "Frame | None":
        """Return None for a frame that is empty, or whose names are pickled or have levels."""

        def names(key: str) -> list[str]:
            labels = group.get(key)
            if labels is None or is_pickled(labels) or "shape" in labels.attrs:
                return []
            found = read(labels, 0, slice(None)).tolist()
            return [n.decode(errors="replace") if isinstance(n, bytes) else str(n) for n in found]

        found: dict[str, tuple[Any, int]] = {}
        for block in range(int(group.attrs.get("nblocks", 0))):
            data = group.get(f"block{block}_values")
            if data is not None and "shape" not in data.attrs:
                found |= {name: (data, i) for i, name in enumerate(names(f"block{block}_items"))}
        order = names("axis0")
        if "axis0" in group and is_pickled(group["axis0"]):
            _refuse_several_blocks(group)
        if not order or sorted(order) != sorted(found):
            return None
        places = {name: found[name] for name in order}
        index = group.get("axis1")
        # PyTables pickles a name that is not text, and "N." is the pickle of None.
        if index is not None and (label := attribute(index, "name")) not in (None, "N.", *places):
            places[str(label)] = (index, 0)
        return cls(places, index, read)

    def stored(self, selection: Selection) -> Stored:
        heads = self._columns([n for n in self._places if n not in self._pickled], slice(HEAD_ROWS))
        columns = [
            Column(
                name,
                heads[name].tolist() if name in heads else (),
                opaque=is_pickled(data) and attribute(data, "value_type") not in ("str", "string"),
                is_row_label=data is self._index,
            )
            for name, (data, _) in self._places.items()
        ]
        layout = choose(columns, selection)
        needed = self._places if selection.keyed else [*layout.names, layout.origin.ids]
        if lost := [name for name in self._pickled if name in needed]:
            raise ValueError(f"its DataFrame, in {quoted(lost)}, {PICKLED}")
        return Stored(self._blocks(layout), layout.origin)

    def _blocks(self, layout: Layout) -> Iterator[Block]:
        ids, others = layout.origin.ids, [column.name for column in layout.others]
        step = batch_rows(len(self._places))
        for start in range(0, len(self._places[layout.names[0]][0]), step):
            names = [*layout.names, *([ids] if ids else []), *others]
            cells = self._columns(names, slice(start, start + step))
            for name in layout.names:
                if cells[name].dtype.kind not in "fiub":
                    raise ValueError(f"its column {name!r} holds {cells[name].dtype}, not numbers")
            yield Block(
                np.stack([cells[name] for name in layout.names], axis=1),
                cells[ids] if ids else None,
                metadata=by_rows({name: list(cells[name]) for name in others}),
            )

    def _columns(self, names: Sequence[str], rows: slice) -> dict[str, NDArray[Any]]:
        blocks = {}
        for data in {self._places[name][0] for name in names}:
            values = self._read(data, 0, rows)
            # Times are saved as counts of ticks, which are nanoseconds unless a unit is named.
            kind = attribute(data, "value_type") or attribute(data, "kind") or ""
            if time := re.match(r"(datetime64|timedelta64)(?:\[(\w+))?", kind):
                values = values.view(f"{time[1]}[{time[2] or 'ns'}]").astype(f"{time[1]}[us]")
            blocks[data] = values.reshape(len(values), -1)
        return {name: blocks[self._places[name][0]][:, self._places[name][1]] for name in names}
