"""What a benchmark needs of an index, whichever library it comes from."""

import importlib.metadata
import re
import shutil
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from bench.datasets import Dataset, Ids, Vectors, cache_dir
from bench.datasets.cache import staged

Knobs = dict[str, Any]
"""Search-time settings other than nprobe."""

Search = Callable[[Vectors], Ids]
"""Takes queries, one a row, and returns a row of ids for each."""


class Method(ABC):
    """One index over one data set. `open` makes it searchable.

    `family` is the name that it is plotted and selected under, `variant` tells the members of a
    family apart, and `nlist` is None for an index without lists.
    """

    module: str
    distribution: str
    effort_name = "nprobe"

    def __init__(self, dataset: Dataset, family: str, variant: str, nlist: int | None) -> None:
        self.dataset = dataset
        self.family = family
        self.variant = variant
        self.nlist = nlist
        self.knobs: Sequence[Knobs] = ({},)
        self.bytes_per_vector = 0.0
        """The size of the saved index, ids and centroids included, over the number of vectors."""

    def __str__(self) -> str:
        return self.variant if self.nlist is None else f"{self.variant}, {self.nlist} lists"

    @property
    def most_effort(self) -> int:
        """The largest `nprobe` that `searcher` has a use for."""
        return self.nlist or 1

    def setting(self, effort: int) -> str:
        """Name the setting that `searcher` makes of this `nprobe`."""
        return f"{self.effort_name} {effort}"

    @property
    def folder(self) -> Path | None:
        """Where the built index and facts about it are kept between runs, or None if nowhere."""
        name = f"{self}-{self.distribution}-{importlib.metadata.version(self.distribution)}"
        return cache_dir() / "peers" / self.dataset.key / re.sub(r"[^\w.]+", "-", name)

    def open(self) -> None:
        """Load the index from the cache, after building it if it is not there."""
        saved = self.ensure_built()
        self.load(saved)
        files = [path for path in saved.rglob("*") if path.is_file()]
        self.bytes_per_vector = sum(path.stat().st_size for path in files) / len(self.dataset.base)

    @property
    def is_built(self) -> bool:
        return self.folder is not None and (self.folder / "index").exists()

    def forget(self) -> None:
        """Drop the cached index and all that is known of it."""
        if self.folder is not None and self.folder.exists():
            shutil.rmtree(self.folder)

    def ensure_built(self) -> Path:
        """Return the folder that holds the saved index, after building it if it is missing."""
        if self.folder is None:
            raise ValueError(f"{self} is never saved")
        saved = self.folder / "index"
        if not saved.exists():
            print(f"building {self} on {self.dataset}", file=sys.stderr)
            with staged(saved) as draft:
                draft.mkdir()
                self.build(draft)
        return saved

    @abstractmethod
    def build(self, folder: Path) -> None:
        """Index the data set's base vectors and save the index in `folder`."""

    @abstractmethod
    def load(self, folder: Path) -> None:
        """Read what `build` saved."""

    @abstractmethod
    def searcher(self, k: int, nprobe: int, knobs: Knobs) -> Search:
        """Set the index up and return its search call, which holds until the next `searcher`."""
