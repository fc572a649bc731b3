"""A saved index as a file of vectors."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import faiss
import numpy as np

from faiss_tq._contents import Contents, normalises
from faiss_tq.cli._errors import cause
from faiss_tq.cli._inputs.matrices import refuse_names
from faiss_tq.cli._inputs.stored import Array, Origin, Selection, Stored, stored_array


@contextmanager
def open_index(path: Path, selection: Selection) -> Iterator[Stored]:
    refuse_names(selection)
    try:
        index = faiss.read_index(str(path), faiss.IO_FLAG_MMAP_IFC)
    except RuntimeError as error:
        raise ValueError(f"it is no whole index of floats: {cause(error)}") from None
    contents = Contents(index)
    distance = "l2" if index.metric_type == faiss.METRIC_L2 else "ip"
    if distance == "ip" and contents.transforms and normalises(contents.transforms[-1]):
        distance = "cosine"
    vectors = Array(
        (contents.count, contents.d), np.dtype(np.float32), lambda _, rows: contents.rows(rows)
    )
    ids = None
    if selection.with_ids and (own := contents.ids) is not None:
        ids = Array(own.shape, own.dtype, lambda _, rows: own[rows])
    origin = Origin(
        ids="the index" if ids else None,
        why_no_ids="they are in the source index too",
        distance=distance,
        transforms=contents.transforms,
        lossy_codes=contents.lossy_codes,
    )
    yield stored_array(vectors, origin, ids)
