"""One call on one worker. It is a Dask task, or goes round the scheduling of a paused worker."""

import asyncio
import uuid
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any

from faiss_tq.distributed import _worker


class WithdrawnError(Exception):
    """The work has not run and never will."""


class Call:
    """Runs `work(shard_key, *args)` at most once, however the worker pauses and resumes."""

    def __init__(
        self,
        client: Any,
        worker: str,
        work: Callable[..., Any],
        shard_key: str,
        *args: Any,
        paused: bool,
    ) -> None:
        self._client, self._worker = client, worker
        self._work, self._shard_key, self._args = work, shard_key, args
        self._ticket = uuid.uuid4().hex
        self._recalled = asyncio.Event()
        self.outcome = in_background(client, self._at_once() if paused else self._as_task())

    def recall(self) -> None:
        """Take the task back unless it has started. Work that needs little memory runs anyway."""
        self._client.loop.add_callback(self._recalled.set)

    async def _as_task(self) -> Any:
        task = self._client.submit(
            _worker.run,
            self._ticket,
            self._work,
            self._shard_key,
            *self._args,
            key=f"faiss-tq-{self._ticket}",
            workers=[self._worker],
        )
        result = asyncio.create_task(result_of(task))
        recalled = asyncio.create_task(self._recalled.wait())
        try:
            await asyncio.wait([result, recalled], return_when=asyncio.FIRST_COMPLETED)
            withdrawn = not result.done() and await self._ask(
                _worker.withdraw, self._ticket, self._shard_key, task.key
            )
            if not withdrawn:
                return await result
        finally:
            result.cancel()
            recalled.cancel()
            task.release()
        if self._work in _worker.NEEDS_MEMORY:
            raise WithdrawnError
        return await self._at_once()

    async def _at_once(self) -> Any:
        return await self._ask(_worker.run_at_once, self._work, self._shard_key, self._args)

    async def _ask(self, function: Callable[..., Any], *args: Any) -> Any:
        answers = await self._client.run(function, *args, workers=[self._worker], asynchronous=True)
        return answers[self._worker]


async def result_of(task: Any) -> Any:
    # Client.gather would log a stray error if it were cancelled.
    return await task


def in_background(client: Any, coroutine: Coroutine[Any, Any, Any]) -> Future[Any]:
    """Run on the client's event loop, so that the caller can watch the workers meanwhile."""
    return asyncio.run_coroutine_threadsafe(coroutine, client.loop.asyncio_loop)
