"""The client's side of a sharded index."""

import os
import threading
import uuid
from itertools import accumulate
from operator import index as integer
from pathlib import Path
from typing import Any, Self

import dask.array
import faiss
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull
from numpy.typing import ArrayLike

import faiss_tq
from faiss_tq._indexes import warn_of_nprobe
from faiss_tq.distributed import _rows, _worker
from faiss_tq.distributed._cluster import Cluster
from faiss_tq.distributed._saves import Manifest
from faiss_tq.distributed._waves import in_waves
from faiss_tq.distributed._worker import Ids, Vectors, ivf_of

_BLOCK_BYTES = 8 << 20  # Dask warns of a task that carries 10 MB.
_SAMPLE_A_LIST = 64


class ShardedIndex:
    """A TQ index whose vectors are spread evenly over the workers of a Dask cluster.

    Every search asks every shard. If a shard's worker has died, each call raises `ShardLostError`.
    On a worker that Dask has paused for its memory, calls that need more raise RuntimeError:
    `add_with_ids`, `refresh`, `gather` and `load`. The others work.
    Threads may share one ShardedIndex. Close it, or use it in a `with`, to free the shards.

    Parameters
    ----------
    client : a dask.distributed.Client
    index : the template, an empty IndexIVFTQ that is trained or adaptive, perhaps behind
        pre-transforms. Each shard starts as a copy of it.
    shards : how many shards; by default one for each worker
    """

    def __init__(self, client: Any, index: faiss.Index, shards: int | None = None) -> None:
        if shards is not None and integer(shards) < 1:
            raise ValueError(f"shards is {shards}; it must be at least 1")
        self._template: Any = _checked_copy(index)
        self._nprobe = int(ivf_of(self._template).nprobe)
        self._told_of_nprobe = False
        self._writing = threading.Lock()
        self._cluster = Cluster(client, shards)
        self._cluster.call(_worker.create, faiss.serialize_index(self._template))

    @property
    def ntotal(self) -> int:
        """The number of vectors in all shards."""
        return sum(self._cluster.call(_worker.size))

    @property
    def nprobe(self) -> int:
        """The lists that a query visits in each shard."""
        return self._nprobe

    @nprobe.setter
    def nprobe(self, lists: int) -> None:
        self._nprobe = _positive("nprobe", lists)
        if self.recall_target > 0 and not self._told_of_nprobe:
            self._told_of_nprobe = True
            warn_of_nprobe(self.recall_target)

    @property
    def recall_target(self) -> float:
        """The recall at which each shard aims, in place of nprobe; 0 is off."""
        return float(ivf_of(self._template).recall_target)

    @recall_target.setter
    def recall_target(self, target: float) -> None:
        ivf_of(self._template).recall_target = target

    def calibrate(self, queries: ArrayLike | None = None) -> None:
        """Give each shard a sample of real queries, as `IndexIVFTQ.calibrate` does."""
        sample = None
        if queries is not None:
            rows = np.asarray(queries, np.float32)
            _rows.check_shape(rows, self._template.d)
            sample = np.ascontiguousarray(rows[:: len(rows) // 1024 or 1])
        with self._writing:
            _worker.calibrate_index(self._template, sample)
            self._cluster.call(_worker.calibrate, sample)

    def add_with_ids(self, x: Any, ids: Any) -> None:
        """Add the rows of a NumPy array, or of a Dask array, which never comes to the client.

        All rows are checked before any is added, so a Dask array is computed twice: persist one
        that is costly.
        """
        lazy = dask.is_dask_collection(x)
        x = x if lazy else np.asarray(x)
        ids = ids if lazy and dask.is_dask_collection(ids) else np.asarray(ids)
        if np.isnan(x.shape + ids.shape).any():
            raise ValueError("the array's chunk sizes are unknown; call compute_chunk_sizes first")
        _rows.check_shape(x, self._template.d)
        _rows.check_ids(ids, x.shape[0])
        with self._writing:
            sizes = self._cluster.call(_worker.size)
            if lazy:
                self._add_lazy(x, ids, sizes)
            else:
                self._add_local(x, ids, sizes)

    def search(self, x: ArrayLike, k: int) -> tuple[Vectors, Ids]:
        """Return the scores and ids of each query's k nearest neighbours, as FAISS does."""
        queries = np.ascontiguousarray(x, np.float32)
        _rows.check_shape(queries, self._template.d)
        k = _positive("k", k)
        step = _BLOCK_BYTES // (4 * queries.shape[1])
        aim = self._nprobe, self.recall_target
        blocks = [
            np.concatenate(self._cluster.call(_worker.search, block, k, *aim), axis=1)
            for block in np.split(queries, range(step, len(queries), step))
        ]
        hits = np.concatenate(blocks)
        scores, ids = hits["score"], hits["id"]
        costs = scores if self._template.metric_type == faiss.METRIC_L2 else -scores
        best = np.lexsort((ids, costs))[:, :k]
        return np.take_along_axis(scores, best, 1), np.take_along_axis(ids, best, 1)

    def remove_ids(self, ids: ArrayLike) -> int:
        """Remove the vectors with these ids, and return how many there were."""
        doomed = np.asarray(ids)
        _rows.check_ids(doomed)
        with self._writing:
            step = _BLOCK_BYTES // 8
            blocks = np.split(doomed.astype(np.int64), range(step, len(doomed), step))
            return sum(sum(self._cluster.call(_worker.remove, block)) for block in blocks)

    def refresh(self, nlist: int | None = None) -> None:
        """Cluster the vectors again, from their codes, perhaps into another number of lists.

        Frozen shards all move to one new set of centroids, or none does. Adaptive shards each
        refresh alone.
        """
        nlist = None if nlist is None else _positive("nlist", nlist)
        with self._writing:
            if ivf_of(self._template).adaptive:
                self._cluster.call(_worker.refresh_alone, nlist)
                return
            template = self._retrained(nlist or ivf_of(self._template).nlist)
            try:
                self._cluster.call(_worker.stage, faiss.serialize_index(template))
            except BaseException:
                self._cluster.tell_survivors(_worker.settle, False)
                raise
            self._template = template
            self._cluster.call(_worker.settle, True)

    def gather(self) -> faiss.Index:
        """Copy frozen shards into one ordinary index in this process. The shards stay."""
        if ivf_of(self._template).adaptive:
            raise RuntimeError("adaptive shards cannot be gathered: each has its own centroids")
        with self._writing:
            self._cluster.check()
            whole: Any = faiss_tq.clone_index(self._template)
            ivf = ivf_of(whole)
            map_type = ivf.direct_map.type
            ivf.make_direct_map(False)
            for shard in self._cluster.shards:
                (data,) = self._cluster.call_each(_worker.serialize, [(shard,)])
                part = faiss.deserialize_index(data)
                ivf_of(part).make_direct_map(False)
                ivf.merge_from(ivf_of(part), 0)
        ivf.set_direct_map_type(map_type)
        ivf.recall_target = 0  # So that nprobe can be set without a warning.
        ivf.nprobe, whole.ntotal = self._nprobe, ivf.ntotal
        ivf.recall_target = self.recall_target
        return whole  # type: ignore[no-any-return]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save to a folder that the client and all workers share.

        If it fails at any point, the folder still holds the previous save, whole.
        """
        folder = Path(path).absolute()
        with self._writing:
            manifest = Manifest.new(self._nprobe, self._cluster.call(_worker.size))
            folder.mkdir(parents=True, exist_ok=True)
            faiss_tq.write_index(self._template, manifest.template(folder))
            files = [(s, manifest.shard(folder, s.number)) for s in self._cluster.shards]
            self._cluster.call_each(_worker.write, files)
            manifest.commit(folder)

    @classmethod
    def load(cls, client: Any, path: str | os.PathLike[str]) -> Self:
        """Load a save on any number of workers.

        With fewer workers than shards, some hold several. With more, the others get empty shards,
        which new vectors fill first.
        """
        folder = Path(path).absolute()
        manifest = Manifest.read(folder)
        saved = len(manifest.sizes)
        template = faiss_tq.read_index(manifest.template(folder))
        index = cls(client, template, max(saved, len(client.nthreads())))
        try:
            index._nprobe = _positive("nprobe", manifest.nprobe)
            files = [(s, manifest.shard(folder, s.number)) for s in index._cluster.shards[:saved]]
            index._cluster.call_each(_worker.read, files)
            if index._cluster.call(_worker.size)[:saved] != manifest.sizes:
                raise ValueError(f"the shards in {folder} do not have the sizes in its manifest")
        except BaseException:
            index.close()
            raise
        return index

    def close(self) -> None:
        """Free the shards' memory on the workers."""
        self._cluster.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        shards = len(self._cluster.shards)
        target = self.recall_target
        aim = f"recall_target={target:g}" if target else f"nprobe={self._nprobe}"
        return f"<faiss_tq.distributed.ShardedIndex: {shards} shards, {aim}>"

    def _hands(self, sizes: list[int], rows: int) -> list[tuple[Any, int, int]]:
        """Give each shard its range of a block's shuffled rows, and count them in `sizes`."""
        hands, begin = [], 0
        for shard, quota in zip(self._cluster.shards, _rows.quotas(sizes, rows), strict=True):
            if quota:
                hands.append((shard, begin, begin + quota))
            sizes[shard.number] += quota
            begin += quota
        return hands

    def _add_local(self, x: Any, ids: Any, sizes: list[int]) -> None:
        step = _BLOCK_BYTES // (4 * x.shape[1] + 8)
        for first in range(0, len(x), step):
            _rows.check_values(x[first : first + step], first)
        for first in range(0, len(x), step):
            block = x[first : first + step], ids[first : first + step]
            calls = [
                (shard, _rows.deal(*block, begin, end))
                for shard, begin, end in self._hands(sizes, len(block[1]))
            ]
            self._cluster.call_each(_worker.add, calls)

    def _add_lazy(self, x: Any, ids: Any, sizes: list[int]) -> None:
        x = x.rechunk({1: -1})
        counts = x.chunks[0]
        graph, vectors, labels = _blocks(x, dask.array.asarray(ids).rechunk((counts,)))
        name = uuid.uuid4().hex
        checks = {
            (f"check-{name}", block): (_rows.check_values, vectors[block], first)
            for block, first in enumerate(accumulate(counts[:-1], initial=0))
        }
        checking, _ = cull(graph | checks | {name: (len, list(checks))}, [name])
        self._cluster.compute(checking, name)

        # A few blocks at a time, so that the workers never hold the whole array.
        step, waves = 2 * len(sizes), []
        for first in range(0, len(counts), step):
            takers = {}
            for block in range(first, min(first + step, len(counts))):
                for shard, begin, end in self._hands(sizes, counts[block]):
                    key = (f"deal-{name}", block, shard.number)
                    graph[key] = (_rows.deal, vectors[block], labels[block], begin, end)
                    takers[key] = shard
            if takers:
                waves.append(takers)
        dealt = in_waves(self._cluster.client, graph, [list(takers) for takers in waves])
        for takers, rows in zip(waves, dealt, strict=True):
            calls = list(zip(takers.values(), rows, strict=True))
            self._cluster.call_each(_worker.add, calls, graph)
            calls.clear()  # Frees these rows before the next wave starts.

    def _retrained(self, nlist: int) -> faiss.Index:
        """Return the template with centroids for a sample of all shards."""
        total = self.ntotal
        if total < nlist:
            raise ValueError(f"a refresh to {nlist} lists needs as many vectors; there are {total}")
        every = max(total // (_SAMPLE_A_LIST * nlist), 1)
        sample = np.concatenate(self._cluster.call(_worker.sample, every))
        template = faiss_tq.clone_index(self._template)
        ivf = ivf_of(template)
        ivf.add(sample)
        ivf.refresh(nlist, source=sample)
        ivf.reset()
        return template


def _blocks(x: Any, ids: Any) -> tuple[dict[Any, Any], list[Any], list[Any]]:
    """Return one optimized graph for two Dask arrays, and the keys of each one's blocks."""
    vectors, labels = (list(flatten(array.__dask_keys__())) for array in (x, ids))
    whole = HighLevelGraph.merge(x.dask, ids.dask)
    # Optimized apart, each array would get its own copy of a task that they share.
    graph = dict(x.__dask_optimize__(whole, vectors + labels))
    # Optimizing drops the futures of a persisted array.
    graph |= {key: whole[key] for key in vectors + labels if key not in graph}
    return graph, vectors, labels


def _positive(name: str, value: int) -> int:
    if integer(value) < 1:
        raise ValueError(f"{name} is {value}; it must be at least 1")
    return integer(value)


def _checked_copy(index: Any) -> faiss.Index:
    ivf = faiss.downcast_index(index) if isinstance(index, faiss.Index) else index
    while isinstance(ivf, faiss.IndexPreTransform):
        ivf = faiss.downcast_index(ivf.index)
    if not isinstance(ivf, faiss_tq.IndexIVFTQ):
        raise TypeError(
            "the template must be an IndexIVFTQ, perhaps behind pre-transforms, which keeps ids "
            f"itself; got {type(ivf).__name__}"
        )
    if ivf.ntotal:
        raise ValueError(f"the template must be empty; it holds {ivf.ntotal} vectors")
    if not index.is_trained:
        raise ValueError("the template is not trained; train it, or use an _adaptive index")
    if ivf.direct_map.type == faiss.DirectMap.Array:  # type: ignore[attr-defined]
        raise ValueError("the template has an array direct map, which takes no ids; use Hashtable")
    if ivf.refresh_every and not ivf.adaptive:
        raise ValueError("refresh_every would part the centroids of frozen shards; set it to 0")
    return faiss_tq.clone_index(index)
