"""Results as JSON files and Markdown tables."""

import json
import shlex
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from bench import options
from bench.measure import machine

Row = dict[str, Any]
Tables = dict[str, list[Row]]
"""Rows under their titles."""


def save(path: Path, content: Mapping[str, Any]) -> None:
    """Write `content` as JSON, together with the machine and the command that measured it."""
    command = f"{options.program()} {shlex.join(sys.argv[1:])}".rstrip()
    document = {"command": command, "machine": machine.describe(), **content}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document, indent=1) + "\n")
    print(f"wrote {path}", file=sys.stderr)


def table(rows: Sequence[Row]) -> str:
    """Format rows as Markdown, with a column for each key."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[_cell(row.get(column)) for column in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def show(title: str, rows: Sequence[Row]) -> None:
    if rows:
        print(f"\n### {title}\n\n{table(rows)}\n", flush=True)


def publish(path: Path, title: str, rows: Sequence[Row]) -> None:
    """Print one table and save it."""
    show(title, rows)
    save(path, {"title": title, "rows": rows})


def publish_tables(path: Path, tables: Tables) -> None:
    """Print several tables and save them."""
    for title, rows in tables.items():
        show(title, rows)
    save(path, {"tables": tables})


def _cell(value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.2f}"
    return f"{value:,}" if isinstance(value, int) else str(value)
