"""A LlamaIndex vector store on a collection. It needs the `llama-index` extra."""

import asyncio
import operator
import os
from collections.abc import Sequence
from typing import Any, Self

from faiss_tq._collection import Collection
from faiss_tq._collection.filters import Order
from faiss_tq._store_folder import StoreFolder

try:
    from llama_index.core.bridge.pydantic import ConfigDict, PrivateAttr
    from llama_index.core.indices.query.embedding_utils import get_top_k_mmr_embeddings
    from llama_index.core.schema import BaseNode
    from llama_index.core.vector_stores.types import (
        BasePydanticVectorStore,
        FilterCondition,
        FilterOperator,
        MetadataFilter,
        MetadataFilters,
        VectorStoreQuery,
        VectorStoreQueryMode,
        VectorStoreQueryResult,
    )
    from llama_index.core.vector_stores.utils import metadata_dict_to_node, node_to_metadata_dict
except ModuleNotFoundError as _error:
    raise ImportError(
        f"faiss_tq.llama_index needs {_error.name}: install faiss-tq with its `llama-index` extra"
    ) from _error

__all__ = ["TQVectorStore"]

# The fields of an entry's metadata by which a search or a delete finds nodes and documents.
_NODE, _DOCUMENT = "_node_id", "_ref_doc_id"
# LlamaIndex fills these with the document's id, even where a node has values of its own.
_OVERWRITTEN = "doc_id", "document_id", "ref_doc_id"

_ORDERS = {
    FilterOperator.GT: "$gt",
    FilterOperator.GTE: "$gte",
    FilterOperator.LT: "$lt",
    FilterOperator.LTE: "$lte",
}


class TQVectorStore(BasePydanticVectorStore):  # type: ignore[misc]
    """Keeps nodes, with their text, in a folder. Each add or delete is on disk when it returns.

    Parameters
    ----------
    path : the folder, which the first add makes if it is not there
    d, metric, factory, readonly : as for `faiss_tq.Collection`. With `d`, the folder is made now.
    """

    model_config = ConfigDict(extra="forbid")

    stores_text: bool = True
    path: str
    d: int | None = None
    metric: str | None = None
    factory: str | None = None
    readonly: bool = False

    _folder: StoreFolder = PrivateAttr()

    def __init__(self, path: str | os.PathLike[str], **fields: Any) -> None:
        super().__init__(path=os.fspath(path), **fields)
        self._folder = StoreFolder(path, self.d, self.metric, self.factory, self.readonly)

    @classmethod
    def class_name(cls) -> str:
        return "TQVectorStore"

    @property
    def client(self) -> Collection | None:
        """The collection, for its `batch`, `audit` and `calibrate`. None before the first add."""
        return self._folder.existing()

    def close(self) -> None:
        """Let go of the folder, so that another process may write to it."""
        self._folder.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    # An index passes its own keywords on to the calls that write, so they ignore them.

    def add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        """Store all the nodes or none. Each replaces the node that had its id."""
        keys = [node.node_id for node in nodes]
        vectors = [node.get_embedding() for node in nodes]
        self._folder.upsert(keys, vectors, [_entry(node) for node in nodes])
        return keys

    def delete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        """Remove the nodes of a document."""
        if not isinstance(ref_doc_id, str):
            raise TypeError(f"ref_doc_id is {ref_doc_id!r}; it must be a string")
        if (collection := self.client) is not None:
            collection.delete(where={_DOCUMENT: ref_doc_id})

    def delete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        """Remove the nodes that have one of `node_ids` and pass `filters`."""
        if node_ids is None and (filters is None or _is_blank(filters)):
            raise ValueError("delete_nodes needs node_ids or filters; to remove all, call clear")
        if (collection := self.client) is not None:
            collection.delete(node_ids, None if filters is None else _where(filters))

    def clear(self) -> None:
        """Remove all nodes. The dimension and the metric stay."""
        if (collection := self.client) is not None:
            collection.delete(where={})

    def get_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        """Return the nodes that have one of `node_ids` and pass `filters`, without embeddings."""
        if (collection := self.client) is None:
            return []
        if node_ids is None:
            entries = [entry for _, entry in collection._select(_where(filters))]
        elif filters is None:
            entries = [entry for entry in collection.get(node_ids) if entry is not None]
        else:
            found = dict(collection._select({_NODE: {"$in": node_ids}, **_where(filters)}))
            entries = [found[id] for id in node_ids if id in found]
        return [metadata_dict_to_node(entry) for entry in entries]

    def query(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        """Find the nearest nodes. A retriever passes its `vector_store_kwargs` as `kwargs`.

        The default mode takes the `group_by` and `recall` of `Collection.search`. The mode "mmr"
        takes `mmr_threshold`, and `mmr_prefetch_factor` or `mmr_prefetch_k`.
        """
        if query.mode not in (VectorStoreQueryMode.DEFAULT, VectorStoreQueryMode.MMR):
            raise ValueError(f"the query's mode is {query.mode!r}; this store has default and mmr")
        if query.query_embedding is None:
            raise ValueError("the query has no embedding; to find nodes by filters, use get_nodes")
        if (collection := self.client) is None:
            return _result([])
        where = _where(query.filters)
        # An index's retriever passes an empty list of nodes when it means all of them.
        for field, ids in (_NODE, query.node_ids), (_DOCUMENT, query.doc_ids):
            if ids:
                where[field] = {"$in": ids}
        if query.mode == VectorStoreQueryMode.MMR:
            return _diverse(collection, query, where, **kwargs)
        hits = collection.search(query.query_embedding, query.similarity_top_k, where, **kwargs)
        return _result([(hit.metadata, self._folder.similarity(hit.score)) for hit in hits])

    # LlamaIndex's own versions of these would block the event loop.

    async def async_add(self, nodes: Sequence[BaseNode], **kwargs: Any) -> list[str]:
        return await asyncio.to_thread(self.add, nodes)

    async def adelete(self, ref_doc_id: str, **delete_kwargs: Any) -> None:
        await asyncio.to_thread(self.delete, ref_doc_id)

    async def adelete_nodes(
        self,
        node_ids: list[str] | None = None,
        filters: MetadataFilters | None = None,
        **delete_kwargs: Any,
    ) -> None:
        await asyncio.to_thread(self.delete_nodes, node_ids, filters)

    async def aclear(self) -> None:
        await asyncio.to_thread(self.clear)

    async def aget_nodes(
        self, node_ids: list[str] | None = None, filters: MetadataFilters | None = None
    ) -> list[BaseNode]:
        return await asyncio.to_thread(self.get_nodes, node_ids, filters)

    async def aquery(self, query: VectorStoreQuery, **kwargs: Any) -> VectorStoreQueryResult:
        return await asyncio.to_thread(self.query, query, **kwargs)


def _entry(node: BaseNode) -> dict[str, Any]:
    entry: dict[str, Any] = node_to_metadata_dict(node)
    if own := node.metadata.keys() & _OVERWRITTEN:
        entry |= node.model_dump(mode="json", include={"metadata": own})["metadata"]
    return entry | {_NODE: node.node_id, _DOCUMENT: node.ref_doc_id}


def _result(found: list[tuple[dict[str, Any], float]]) -> VectorStoreQueryResult:
    nodes = [metadata_dict_to_node(entry) for entry, _ in found]
    scores = [score for _, score in found]
    return VectorStoreQueryResult(nodes, scores, [node.node_id for node in nodes])


def _diverse(
    collection: Collection,
    query: VectorStoreQuery,
    where: dict[str, Any],
    mmr_threshold: float | None = None,
    mmr_prefetch_factor: float = 4,
    mmr_prefetch_k: int | None = None,
) -> VectorStoreQueryResult:
    k = query.similarity_top_k
    count = max(k, mmr_prefetch_k or int(k * mmr_prefetch_factor))
    hits, vectors = collection._search_with_vectors(query.query_embedding, count, where)
    scores, rows = get_top_k_mmr_embeddings(
        query.query_embedding,
        vectors.tolist(),
        similarity_top_k=k,
        mmr_threshold=query.mmr_threshold if mmr_threshold is None else mmr_threshold,
    )
    return _result([(hits[row].metadata, float(x)) for row, x in zip(rows, scores, strict=True)])


def _where(filters: MetadataFilters | None) -> dict[str, Any]:
    """Translate filters. The result has no field's name at its top, so more can be put there."""
    if filters is None or _is_blank(filters):
        return {}
    # A group with no filter in it says nothing, and must not make an "or" pass everything.
    parts = [
        _where(x) if isinstance(x, MetadataFilters) else _clause(x)
        for x in filters.filters
        if not (isinstance(x, MetadataFilters) and _is_blank(x))
    ]
    if filters.condition == FilterCondition.NOT:
        return {"$not": {"$or": parts}}
    return {"$or" if filters.condition == FilterCondition.OR else "$and": parts}


def _is_blank(filters: MetadataFilters) -> bool:
    return all(isinstance(x, MetadataFilters) and _is_blank(x) for x in filters.filters)


def _clause(filter: MetadataFilter) -> object:
    field, value, kind = filter.key, filter.value, filter.operator
    values = value if isinstance(value, list) else [value]
    match kind:
        case FilterOperator.EQ:
            return _among(field, [value])
        case FilterOperator.NE:
            return {"$not": _among(field, [value])}
        case FilterOperator.IN | FilterOperator.ANY:
            return _among(field, values)
        case FilterOperator.NIN:
            return {"$not": _among(field, values)}
        case FilterOperator.ALL:
            return {"$and": [_among(field, [each]) for each in values]}
        case FilterOperator.IS_EMPTY:
            return _among(field, [None, "", []])
        case FilterOperator.CONTAINS:
            in_text = [Order(field, operator.contains, value)] if isinstance(value, str) else []
            return {"$or": [_among(field, [value]), *in_text]}
        case FilterOperator.TEXT_MATCH | FilterOperator.TEXT_MATCH_INSENSITIVE:
            if not isinstance(value, str):
                raise TypeError(f"{kind.value} on {field!r} takes a string, not {value!r}")
            if kind == FilterOperator.TEXT_MATCH:
                return Order(field, operator.contains, value)
            return Order(field, _contains_in_any_case, value.lower())
    if kind not in _ORDERS:
        raise ValueError(f"the filter on {field!r} has the operator {kind!r}, which is not known")
    return {field: {_ORDERS[kind]: value}}


def _among(field: str, values: list[Any]) -> dict[str, Any]:
    """A MetadataFilter cannot hold a bool, so 1 and 0 stand for True and False too."""
    return {field: {"$in": [*values, *(bool(x) for x in values if x in (0, 1))]}}


def _contains_in_any_case(text: str, part: str) -> bool:
    return part in text.lower()
