"""Computes a Dask graph a few results at a time, and no task of it twice.

Dask forgets a task once nothing that was submitted needs it, and runs ahead of a slow consumer if
everything is submitted. So each wave gets its own part of the graph, and what later waves need of
it is held until the last of them.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dask.core import get_dependencies

Key = Any


def in_waves(
    client: Any, graph: Mapping[Key, Any], waves: Sequence[Sequence[Key]]
) -> Iterator[list[Any]]:
    """Yield the futures of each wave's keys. A wave starts only when it is asked for."""
    parts, last_use = _split(graph, waves)
    held: dict[Key, Any] = {}
    for number, (keys, (own, borrowed)) in enumerate(zip(waves, parts, strict=True)):
        part = {key: graph[key] for key in own} | {key: held[key] for key in borrowed}
        wanted = list(dict.fromkeys([*keys, *(key for key in own if last_use[key] > number)]))
        held.update(zip(wanted, client.get(part, wanted, sync=False), strict=True))
        futures = [held[key] for key in keys]
        for key in part:
            if last_use[key] == number:
                held.pop(key, None)
        del part
        yield futures
        futures.clear()  # Dask keeps a result for as long as its future lives.


def _split(
    graph: Mapping[Key, Any], waves: Sequence[Sequence[Key]]
) -> tuple[list[tuple[set[Key], set[Key]]], dict[Key, int]]:
    """Return each wave's own tasks and those that it borrows, and the last wave to use each."""
    parts, last_use = [], dict[Key, int]()
    for number, keys in enumerate(waves):
        own, borrowed, stack = set(), set(), list(keys)
        while stack:
            key = stack.pop()
            if key not in graph or last_use.get(key) == number:
                continue
            if key in last_use:
                borrowed.add(key)
            else:
                own.add(key)
                stack.extend(get_dependencies(graph, key))
            last_use[key] = number
        parts.append((own, borrowed))
    return parts, last_use
