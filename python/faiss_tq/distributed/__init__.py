"""A TQ index sharded over the workers of a Dask cluster. It needs the `distributed` extra."""

try:
    from faiss_tq.distributed._cluster import ShardLostError
    from faiss_tq.distributed._sharded import ShardedIndex
except ModuleNotFoundError as _error:
    raise ImportError(
        f"faiss_tq.distributed needs {_error.name}: install faiss-tq with its `distributed` extra"
    ) from _error

__all__ = ["ShardLostError", "ShardedIndex"]

for _class in ShardLostError, ShardedIndex:
    _class.__module__ = __name__
