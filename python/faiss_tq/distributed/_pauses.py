"""Tells when to stop waiting for paused workers.

Dask starts no task on a worker that is over its memory threshold. That passes once the worker has
spilled or freed enough, and lasts for ever if a shard is what fills it.
"""

import time
from collections.abc import Collection, Container
from typing import Any

_PATIENCE_SECONDS = 5.0


class PauseWatch:
    """Watches `workers`, and any other worker that holds up a task of `graph`, during one wait."""

    def __init__(self, client: Any, workers: Collection[str], graph: Container[Any] = ()) -> None:
        self._client, self._workers, self._graph = client, workers, graph
        self._idle_since: dict[tuple[str, int], float] = {}

    def error(self, running: Collection[str]) -> RuntimeError | None:
        """Return what to raise if a worker has stayed paused with no sign of resuming."""
        now = time.monotonic()
        self._idle_since = {key: self._idle_since.get(key, now) for key in self._idle(running)}
        stuck = [w for (w, _), t in self._idle_since.items() if now - t >= _PATIENCE_SECONDS]
        if not stuck:
            return None
        return RuntimeError(
            f"Dask has paused {', '.join(sorted(stuck))} for using too much of its memory_limit, "
            "and this call needs more. search, ntotal, remove_ids and save still work: free "
            "memory on the worker, or save, close and load on more or larger workers. If this "
            "was an add, it may have reached some shards; ntotal tells."
        )

    def _idle(self, running: Collection[str]) -> list[tuple[str, int]]:
        """List those that are paused and run nothing, each with the bytes that it has spilled."""
        watched = {worker for worker in self._workers if worker not in running}
        if self._graph:
            tasks = self._client.processing()
            # An array may also wait for tasks outside its graph, as while it is being persisted.
            standstill = not any(tasks.get(worker) for worker in running)
            watched |= {
                worker
                for worker in tasks.keys() - running
                if any(standstill or key in self._graph for key in tasks[worker])
            }
        if not watched:
            return []
        workers = self._client.sync(self._client.scheduler.identity)["workers"]
        metrics = {worker: workers[worker]["metrics"] for worker in watched & workers.keys()}
        return [
            (worker, reported.get("spilled_bytes", {}).get("memory", 0))
            for worker, reported in metrics.items()
            if not reported.get("task_counts", {}).get("executing")
        ]
