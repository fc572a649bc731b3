"""Where built files live, and how they get there whole."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def cache_dir() -> Path:
    """Return `$FAISS_TQ_DATA`, or `~/.cache/faiss-tq` when that is not set."""
    return Path(os.environ.get("FAISS_TQ_DATA") or "~/.cache/faiss-tq").expanduser()


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """Yield a path at which to build a file or folder, and move the result to `path`.

    An interrupted build leaves nothing at `path`, so whatever is in the cache is complete.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".staging-") as folder:
        draft = Path(folder) / path.name
        yield draft
        draft.replace(path)
