"""Calls on shards, each pinned to one worker, that fail by name when that worker is gone."""

import time
import uuid
from collections.abc import Callable, Collection, Container, Mapping, Sequence
from concurrent.futures import wait
from dataclasses import dataclass, field
from typing import Any

from distributed.comm.core import CommClosedError

from faiss_tq.distributed import _worker
from faiss_tq.distributed._calls import Call, WithdrawnError, in_background, result_of
from faiss_tq.distributed._pauses import PauseWatch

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

    def check(self) -> Collection[str]:
        """Raise if a shard is lost. Return the cluster's workers that are not paused."""
        if not self.shards:
            raise RuntimeError("this ShardedIndex is closed")
        running: Collection[str] = self.client.sync(self.client.scheduler.ncores_running)
        if absent := [shard for shard in self.shards if shard.worker not in running]:
            alive = self.client.nthreads()
            if lost := [shard for shard in absent if shard.worker not in alive]:
                raise _lost(lost)
        return running

    def call_each(
        self,
        work: Callable[..., Any],
        calls: Sequence[tuple[Any, ...]],
        graph: Container[Any] = (),
    ) -> list[Any]:
        """Run `work(shard's key, *args)` for each `(shard, *args)`, and wait for all of them.

        The arguments travel with the tasks: `Client.scatter` never returns if its worker is dead.
        Futures among them come from `graph`. Work that needs memory raises if a worker stays
        paused, once each call has ended or is sure never to start. Other work runs there anyway.
        """
        needs_memory = work in _worker.NEEDS_MEMORY
        shards = [shard for shard, *_ in calls]
        running = self._await_running(shards) if needs_memory else self.check()
        started = [
            Call(self.client, s.worker, work, s.key, *args, paused=s.worker not in running)
            for s, *args in calls
        ]
        futures = [call.outcome for call in started]
        watch, paused = PauseWatch(self.client, {s.worker for s in shards}, graph), None
        try:
            # A task that is pinned to a dead or paused worker does not fail: it waits for ever.
            while wait(futures, _POLL_SECONDS).not_done:
                running = self.check()
                if needs_memory:
                    paused = paused or watch.error(running)
                for shard, call in zip(shards, started, strict=True):
                    if paused or not (needs_memory or shard.worker in running):
                        call.recall()
        finally:
            for future in futures:
                future.cancel()
        for shard, future in zip(shards, futures, strict=True):
            error = None if future.cancelled() else future.exception()
            if isinstance(error, CommClosedError):
                time.sleep(_POLL_SECONDS)  # The scheduler may not know of the death yet.
            if future.cancelled() or error:
                self.check()
            if isinstance(error, _worker.MissingShardError):
                raise _lost([shard])
            if paused and isinstance(error, WithdrawnError):
                raise paused
        return [future.result() for future in futures]

    def compute(self, graph: Mapping[Any, Any], key: Any) -> Any:
        """Compute a key on any workers, unless a shard's worker is lost or one stays paused."""
        self._await_running(self.shards)
        (task,) = self.client.get(graph, [key], sync=False)
        future = in_background(self.client, result_of(task))
        watch = PauseWatch(self.client, {shard.worker for shard in self.shards}, graph)
        try:
            while wait([future], _POLL_SECONDS).not_done:
                if paused := watch.error(self.check()):
                    raise paused
            return future.result()
        finally:
            future.cancel()
            task.release()

    def _await_running(self, shards: Sequence[Shard]) -> Collection[str]:
        """Wait out a short pause of these shards' workers, and raise on a long one."""
        watch = PauseWatch(self.client, {shard.worker for shard in shards})
        while True:
            running = self.check()
            if all(shard.worker in running for shard in shards):
                return running
            if paused := watch.error(running):
                raise paused
            time.sleep(_POLL_SECONDS)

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
