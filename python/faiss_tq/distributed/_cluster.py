"""Calls on shards, each pinned to one worker, that fail by name when that worker is gone."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import dataclass, field
from typing import Any

from faiss_tq.distributed import _worker

_POLL_SECONDS = 0.5


class ShardLostError(RuntimeError):
    """A shard's worker has died or left. `ShardedIndex.load` restores the last save."""


@dataclass(frozen=True)
class Shard:
    number: int
    worker: str
    key: str = field(default_factory=lambda: uuid.uuid4().hex)


class Cluster:
    """`count` shards, dealt to the workers in turn; by default one a worker."""

    def __init__(self, client: Any, count: int | None = None) -> None:
        workers = sorted(client.nthreads())
        if not workers:
            raise ValueError("the cluster has no workers; call client.wait_for_workers first")
        self.client = client
        self.shards = [Shard(i, workers[i % len(workers)]) for i in range(count or len(workers))]

    def check(self) -> None:
        if not self.shards:
            raise RuntimeError("this ShardedIndex is closed")
        alive = self.client.nthreads()
        if lost := [shard for shard in self.shards if shard.worker not in alive]:
            raise _lost(lost)

    def call_each(self, work: Callable[..., Any], calls: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Run `work(shard's key, *args)` for each `(shard, *args)`, and wait for all of them.

        The arguments travel with the tasks: `Client.scatter` never returns if its worker is dead.
        """
        self.check()
        futures = [
            self.client.get_executor(workers=[shard.worker], pure=False).submit(
                _worker.run, work, shard.key, *args
            )
            for shard, *args in calls
        ]
        try:
            # A task that is pinned to a dead worker does not fail: it waits for ever.
            while wait(futures, _POLL_SECONDS).not_done:
                self.check()
        finally:
            for future in futures:
                future.cancel()
        for (shard, *_), future in zip(calls, futures, strict=True):
            if future.cancelled() or future.exception():
                self.check()
            if not future.cancelled() and isinstance(future.exception(), _worker.MissingShardError):
                raise _lost([shard])
        return [future.result() for future in futures]

    def call(self, work: Callable[..., Any], *args: Any) -> list[Any]:
        return self.call_each(work, [(shard, *args) for shard in self.shards])

    def tell_survivors(self, work: Callable[..., Any], *args: Any) -> None:
        """Run a clean-up on the shards that are left, without waiting on any that is not."""
        alive = self.client.nthreads()
        for shard in self.shards:
            if shard.worker in alive:
                self.client.run(work, shard.key, *args, workers=[shard.worker], on_error="ignore")

    def close(self) -> None:
        if self.client.status == "running":
            self.tell_survivors(_worker.drop)
        self.shards = []


def _lost(shards: Sequence[Shard]) -> ShardLostError:
    names = ", ".join(f"shard {shard.number} (on {shard.worker})" for shard in shards)
    return ShardLostError(
        f"lost {names}: the worker has died or left. ShardedIndex.load restores the last save."
    )
