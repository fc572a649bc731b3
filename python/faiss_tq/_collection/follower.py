"""Keeps a replica in step with the log, under searches that each see one commit.

Searches take no lock against changes to the index. Instead:

- A search *pins* its commit, and the replica never goes past a pin.
- For the changes between the replica and its commit, a search leaves their ids out of the index's
  results, and scores their vectors from the log. So it does not matter how far the index has got
  with them.
"""

import threading
import time
from sqlite3 import Connection
from types import TracebackType

import numpy as np

from faiss_tq._collection import checkpoints, log
from faiss_tq._collection.arguments import Vectors
from faiss_tq._collection.database import Database
from faiss_tq._collection.forks import ForkAware
from faiss_tq._collection.readers import Reader
from faiss_tq._collection.replica import Replica
from faiss_tq._collection.settings import Settings

# An empty index finds its lists by k-means if its first vectors come in one call, which is faster.
_FIRST_FLOATS = 2**25
_RECENT_QUERIES = 256


class Snapshot:
    """One commit, for the length of a `with` block.

    `committed` and `committed_state` show it. `connection` and `state` add the changes of a batch
    that this thread has open. `replica` is at or before it.
    """

    __slots__ = (
        "_follower",
        "committed",
        "committed_state",
        "connection",
        "replica",
        "state",
        "thread",
    )
    committed: Reader
    committed_state: log.State
    connection: Connection
    state: log.State
    replica: Replica

    def __init__(self, follower: "Follower") -> None:
        self._follower = follower
        self.thread = threading.get_ident()

    def __enter__(self) -> "Snapshot":
        follower, database = self._follower, self._follower.database
        gone = None
        while True:
            self.connection = self.committed = database.readers.begin()
            try:
                # The pin must stand before the first statement settles which commit this is.
                follower.pins[self] = follower.latest
                self.state = self.committed_state = state = log.read_state(self.committed)
                follower.pins[self] = state.change
                follower.is_quiet = state.change == follower.latest
                if state.change > follower.latest:
                    follower.latest = state.change
                if replica := follower.replica_for(self.committed, state.checkpoint):
                    self.replica = replica
                    if own := database.own_write():
                        self.connection, self.state = own, log.read_state(own)
                    return self
                if gone == state.checkpoint:
                    raise checkpoints.missing(database.folder, gone)
                gone = state.checkpoint
            except BaseException as error:
                self.__exit__(None, error, None)
                raise
            self.__exit__(None, None, None)

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._follower.pins.pop(self, None)
        self._follower.database.readers.give_back(self.committed, error)


class Follower(ForkAware):
    def __init__(self, database: Database, settings: Settings) -> None:
        self.database = database
        self.settings = settings
        self.run_length = log.run_length(settings.d)
        self.replica: Replica | None = None
        self.pins: dict[Snapshot, int] = {}
        self.latest = 0
        """A change that is known to be committed, and mostly the last."""
        self.is_quiet = False
        """Whether the latest snapshot found no commit that was not known."""
        self.seconds_a_change = 1e-4
        self.changing = threading.Lock()
        """Whoever changes the replica holds this, and so does whoever needs it to stay as it is."""
        self.moving = threading.Lock()
        """Held to exchange the replica."""
        self._earlier_queries: Vectors = np.empty((0, settings.d), np.float32)
        self.watch_forks()

    @property
    def backlog(self) -> int:
        """The known changes that the replica lacks."""
        replica = self.replica
        return max(self.latest - replica.change, 0) if replica else 0

    def replica_for(self, connection: Connection, checkpoint: int) -> Replica | None:
        """The replica of a snapshot's checkpoint, or None if that has been replaced since."""
        replica = self.replica
        if replica is None or replica.checkpoint.number != checkpoint:
            with self.moving:
                if self.replica is None or self.replica.checkpoint.number < checkpoint:
                    try:
                        self.move_to(self.load(checkpoints.read(connection)))
                    except FileNotFoundError:
                        return None
                replica = self.replica
        return replica if replica and replica.checkpoint.number == checkpoint else None

    def load(self, checkpoint: checkpoints.Checkpoint) -> Replica:
        self.database.file.check_in_place()
        return Replica(
            checkpoints.load(self.database.folder, checkpoint, self.settings), checkpoint
        )

    def move_to(self, replica: Replica) -> None:
        """The caller holds `moving`."""
        self._earlier_queries = self.recent_queries()
        self.replica = replica

    def recent_queries(self) -> Vectors:
        """The index's sample of queries, filled up from the replicas before it."""
        replica, earlier = self.replica, self._earlier_queries
        if replica is None:
            return earlier
        return np.concatenate([earlier, replica.index.recent_queries()])[-_RECENT_QUERIES:]

    def keep_up(self, snapshot: Snapshot) -> None:
        """Bring the replica to a snapshot if that is quick, and nobody else is changing it."""
        replica = snapshot.replica
        behind = snapshot.committed_state.change - replica.change
        quick = behind + replica.without_upkeep * replica.needs_upkeep(behind) <= self.run_length
        if behind > 0 and quick:
            taken: list[bool] = []
            try:
                # In one call, so that Ctrl-C cannot come between taking the lock and noting that.
                taken.extend(map(self.changing.acquire, [False]))
                if taken == [True]:
                    self._apply(replica, self._next_changes(snapshot, behind), False)
            finally:
                if taken == [True]:
                    self.changing.release()

    def end_own_snapshots(self) -> None:
        """End those that Ctrl-C has kept this thread from ending."""
        for snapshot in self.pins.copy():
            if snapshot.thread == threading.get_ident():
                self.pins.pop(snapshot, None)
        self.database.readers.close_own()

    def step(self, upkeep: bool) -> bool:
        """Apply the next run of changes, or return False if there is none that the pins allow.

        The caller holds `changing`. Only the writer's index becomes a checkpoint, so only that
        needs `upkeep`.
        """
        with Snapshot(self) as snapshot:
            replica = snapshot.replica
            first = upkeep and replica.index.ntotal == 0
            enough = _FIRST_FLOATS // self.settings.d if first else self.run_length
            changes = self._next_changes(snapshot, enough)
        self._apply(replica, changes, upkeep)
        return changes is not None

    def catch_up(self) -> Replica:
        """Apply all that is committed by now. The caller holds `changing`."""
        with Snapshot(self) as snapshot:
            goal = snapshot.committed_state.change
        while (replica := self.replica or snapshot.replica).change < goal:
            if not self.step(upkeep=True):
                time.sleep(0.001)
        return replica

    def after_fork_in_child(self) -> None:
        if self.changing.locked():
            self.replica = None
        self.pins = {}
        self.changing, self.moving = threading.Lock(), threading.Lock()

    def _next_changes(self, snapshot: Snapshot, enough: int) -> log.Changes | None:
        after, until = snapshot.replica.change, min(self.pins.copy().values())
        if until <= after:
            return None
        return log.read(snapshot.committed, self.settings.d, after, until, enough)

    def _apply(self, replica: Replica, changes: log.Changes | None, upkeep: bool) -> None:
        if changes is None:
            return
        start = time.perf_counter()
        replica.apply(changes, upkeep)
        if upkeep:
            # A moving average over about the last four full runs.
            count = len(changes.touched)
            error = (time.perf_counter() - start) / count - self.seconds_a_change
            self.seconds_a_change += error * min(count / (4 * self.run_length), 1)
