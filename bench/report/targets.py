"""Holds a table's figures against the bounds that they should keep."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bench.report.results import Row

TITLE = "Targets"


@dataclass(frozen=True)
class Target:
    """Bounds for `column`, in each row that has it and agrees with `only`, a key and a value."""

    column: str
    least: float = -math.inf
    most: float = math.inf
    only: tuple[str, object] | None = None

    def slack(self, row: Row) -> float:
        """How far the row is inside the bounds. A figure of None was not reached at all."""
        value: float | None = row[self.column]
        if value is None:
            return -math.inf
        return min(value - self.least, math.inf if self.most == math.inf else self.most - value)

    def covers(self, row: Row) -> bool:
        return self.column in row and (not self.only or row.get(self.only[0]) == self.only[1])

    def __str__(self) -> str:
        bounds = [
            f"{s} {x:g}" for s, x in (("≥", self.least), ("≤", self.most)) if abs(x) < math.inf
        ]
        scope = f" ({self.only[0]}: {self.only[1]})" if self.only else ""
        return f"{self.column} {' and '.join(bounds)}{scope}"


def verdicts(targets: Iterable[Target], rows: Sequence[Row], labels: Sequence[str]) -> list[Row]:
    """Return a row for each target, with its worst case. The columns in `labels` name a case."""
    table: list[Row] = []
    for target in targets:
        verdict: Row = {"target": str(target), "verdict": "not measured"}
        if cases := [row for row in rows if target.covers(row)]:
            missed = sum(target.slack(row) < 0 for row in cases)
            worst = min(cases, key=target.slack)
            verdict["verdict"] = f"MISSED in {missed} of {len(cases)}" if missed else "met"
            verdict["worst"] = worst[target.column]
            verdict["where"] = ", ".join(f"{key} {worst[key]}" for key in labels if key in worst)
        table.append(verdict)
    return table
