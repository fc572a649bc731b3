"""What the graph indexes share: a search breadth in place of nprobe, and a timed build."""

import json
from abc import abstractmethod
from dataclasses import asdict
from pathlib import Path

from bench.datasets import Dataset
from bench.measure.timing import Cost, cost
from bench.peers.method import Method

WIDEST_SEARCH = 2048


class Graph(Method):
    """Its `searcher` takes the breadth of the search, ef, as `nprobe`."""

    effort_name = "ef"

    def __init__(self, dataset: Dataset, family: str, variant: str) -> None:
        super().__init__(dataset, family, variant, None)

    @property
    def most_effort(self) -> int:
        return min(WIDEST_SEARCH, len(self.dataset.base))

    def build(self, folder: Path) -> None:
        spent = cost(self.fill)
        self.save(folder)
        (folder / "cost.json").write_text(json.dumps(asdict(spent)))

    def build_cost(self) -> Cost:
        """What `fill` took when the cached index was built."""
        return Cost(**json.loads((self.ensure_built() / "cost.json").read_text()))

    @abstractmethod
    def fill(self) -> None:
        """Index the base vectors, on as many threads as FAISS has."""

    @abstractmethod
    def save(self, folder: Path) -> None:
        """Write what `fill` made, and let go of it."""
