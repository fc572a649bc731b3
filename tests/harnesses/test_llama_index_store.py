"""Our store for LlamaIndex, held against LlamaIndex's own SimpleVectorStore."""

import numpy as np
import pytest
from llama_index.core import (
    Document,
    MockEmbedding,
    StorageContext,
    VectorStoreIndex,
    load_index_from_storage,
)
from llama_index.core.ingestion import IngestionPipeline
from llama_index.core.schema import NodeRelationship, QueryBundle, RelatedNodeInfo, TextNode
from llama_index.core.storage.docstore import SimpleDocumentStore
from llama_index.core.vector_stores import (
    MetadataFilter,
    MetadataFilters,
    SimpleVectorStore,
    VectorStoreQuery,
)

from faiss_tq.llama_index import TQVectorStore

D, N = 16, 60
*VECTORS, QUERY = np.random.default_rng(0).normal(size=(N + 1, D)).tolist()
# Nodes and queries bring their own vectors; this only keeps LlamaIndex from calling a service.
EMBEDDING = MockEmbedding(embed_dim=D)


def node(i):
    metadata = {"n": i, "title": f"Part {i} of it", "tags": [f"t{i % 3}", f"t{i % 5}"]}
    metadata |= {"even": i % 2 == 0} | ({"note": ["", "x", [], None][i % 4]} if i % 5 else {})
    source = {NodeRelationship.SOURCE: RelatedNodeInfo(node_id=f"doc{i // 10}")}
    return TextNode(
        id_=str(i), text=f"note {i}", embedding=VECTORS[i], metadata=metadata, relationships=source
    )


NODES = [node(i) for i in range(N)]


@pytest.fixture
def store(tmp_path):
    with TQVectorStore(tmp_path / "store") as store:
        store.add(NODES)
        yield store


@pytest.fixture(scope="module")
def simple():
    store = SimpleVectorStore()
    store.add(NODES)
    return store


def where(*clauses, condition="and"):
    filters = [
        x if isinstance(x, MetadataFilters) else MetadataFilter(key=x[0], operator=x[1], value=x[2])
        for x in clauses
    ]
    return MetadataFilters(filters=filters, condition=condition)


def ask(store, k=N, options=None, **fields):
    return store.query(VectorStoreQuery(QUERY, k, **fields), **options or {})


def ids(nodes):
    return [node.node_id for node in nodes]


def test_each_operator_and_condition_passes_what_llamaindexs_own_store_does(store, simple):
    clauses = [
        *(("n", operator, 7) for operator in ("==", "!=", ">", ">=", "<", "<=")),
        *(("n", operator, [1, 2, 30]) for operator in ("in", "nin")),
        *(("tags", operator, ["t1", "t4"]) for operator in ("any", "all")),
        ("tags", "contains", "t2"),
        ("title", "contains", "t 1"),
        ("title", "text_match", "Part 2"),
        ("title", "text_match_insensitive", "pART 3"),
        ("title", ">", "Part 4"),
        ("note", "is_empty", None),
        ("note", "!=", "x"),
        ("even", "==", 1),
        ("doc_id", "==", "doc3"),
    ]
    joined = [where(*clauses[2:4], clauses[10], condition=x) for x in ("and", "or", "not")]
    for filters in [*map(where, clauses), *joined]:
        expected = set(ask(simple, filters=filters).ids)
        assert 0 < len(expected) < N, filters
        assert set(ask(store, filters=filters).ids) == expected, filters
        assert set(ids(store.get_nodes(filters=filters))) == expected, filters


def test_filters_nest_and_combine_with_ids(store):
    either = where(("n", "<", 3), ("n", ">", 57), condition="or")
    assert set(ask(store, filters=where(either, ("n", "!=", 2))).ids) == {"0", "1", "58", "59"}
    assert set(ask(store, filters=either, doc_ids=["doc5"]).ids) == {"58", "59"}
    assert ask(store, filters=either, node_ids=["1", "7"]).ids == ["1"]
    assert len(ask(store, filters=where(), node_ids=[]).ids) == N
    assert ids(store.get_nodes(["59", "7", "gone", "1"], either)) == ["59", "1"]
    assert store.get_nodes([]) == [] and len(store.get_nodes()) == N


@pytest.mark.parametrize(
    ("mode", "options"), [("default", {}), ("mmr", {}), ("mmr", {"mmr_threshold": 0.2})]
)
def test_results_and_scores_are_those_of_llamaindexs_own_store(store, simple, mode, options):
    fields = {"mode": mode, "filters": where(("n", "<", 20))}
    found, expected = (ask(each, 5, options, **fields) for each in (store, simple))
    assert found.ids == ids(found.nodes) == expected.ids
    np.testing.assert_allclose(found.similarities, expected.similarities, atol=0.01)
    assert found.nodes[0] == NODES[int(found.ids[0])].model_copy(update={"embedding": None})


def test_under_l2_a_nearer_node_has_a_higher_score(tmp_path):
    with TQVectorStore(tmp_path, metric="l2") as store:
        store.add(NODES[:9])
        squared = np.sort(((np.array(VECTORS[:9]) - QUERY) ** 2).sum(axis=1))
        np.testing.assert_allclose(ask(store).similarities, 1 / (1 + squared), rtol=0.02)


def test_a_nodes_own_doc_id_is_filtered_on_and_does_not_mislead_a_delete(store):
    own = node(0)
    own.metadata["doc_id"] = own.metadata["ref_doc_id"] = "doc1"
    store.add([own])
    assert "0" in ask(store, filters=where(("doc_id", "==", "doc1"))).ids
    store.delete("doc1")
    assert ids(store.get_nodes(["0", "10"])) == ["0"]


async def test_an_index_inserts_deletes_and_reopens_without_persist(tmp_path):
    store = TQVectorStore(tmp_path)
    index = VectorStoreIndex.from_vector_store(store, EMBEDDING)
    query = QueryBundle("", embedding=QUERY)
    assert index.as_retriever().retrieve(query) == []
    index.insert_nodes(NODES[:30])
    await index.ainsert_nodes(NODES[20:])
    index.delete_ref_doc("doc0")
    await index.adelete_ref_doc("doc1")
    index.delete_nodes(["20", "gone"])
    await store.adelete_nodes(filters=where(("n", ">=", 40)))
    store.delete_nodes([])
    store.close()
    with TQVectorStore.from_dict(store.to_dict()) as store:
        index = VectorStoreIndex.from_vector_store(store, EMBEDDING)
        hits = await index.as_retriever(similarity_top_k=N).aretrieve(query)
        assert {hit.text for hit in hits} == {f"note {i}" for i in range(21, 40)}
        await store.aclear()
        assert await store.aget_nodes() == []


def test_an_index_with_its_own_docstore_persists_beside_the_store(tmp_path):
    with TQVectorStore(tmp_path / "store") as store:
        storage = StorageContext.from_defaults(vector_store=store)
        VectorStoreIndex(NODES, False, True, EMBEDDING, storage_context=storage)
        storage.persist(tmp_path / "rest")
        storage = StorageContext.from_defaults(vector_store=store, persist_dir=tmp_path / "rest")
        retriever = load_index_from_storage(storage, embed_model=EMBEDDING).as_retriever()
        assert retriever.retrieve(QueryBundle("", embedding=VECTORS[7]))[0].text == "note 7"


def test_an_ingestion_pipeline_replaces_a_changed_document(tmp_path):
    with TQVectorStore(tmp_path) as store:
        pipeline = IngestionPipeline(
            transformations=[EMBEDDING], docstore=SimpleDocumentStore(), vector_store=store
        )
        for text in "old", "new":
            pipeline.run(documents=[Document(id_="guide", text=text)])
        assert [node.text for node in store.get_nodes()] == ["new"]


def test_bad_input_is_named_and_changes_nothing(store, tmp_path):
    short = TextNode(text="short", embedding=[1.0])
    for call, message in [
        (lambda: store.add([node(0), TextNode(text="bare")]), "embedding not set"),
        (lambda: store.add([short]), "16"),
        (lambda: store.delete(None), "must be a string"),
        (lambda: store.delete_nodes(), "call clear"),
        (lambda: ask(store, mode="hybrid"), "hybrid"),
        (lambda: ask(store, options={"filter": {}}), "filter"),
        (lambda: ask(store, filters=where(("n", "text_match", 1))), "takes a string"),
        (lambda: store.query(VectorStoreQuery()), "no embedding"),
        (lambda: TQVectorStore(tmp_path / "new", metrik="l2"), "metrik"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    assert len(store.client) == N


def test_an_empty_list_of_filters_does_not_remove_everything(store):
    with pytest.raises(ValueError, match="to remove all, call clear"):
        store.delete_nodes(filters=MetadataFilters(filters=[]))
    store.delete_nodes(["0"], MetadataFilters(filters=[]))
    assert len(store.client) == N - 1


def test_a_group_with_no_filter_in_it_deletes_nothing(store):
    with pytest.raises(ValueError, match="needs node_ids or filters"):
        store.delete_nodes(filters=where(where(), where(where())))
    store.delete_nodes(filters=where(where(), ("n", "==", 3), condition="or"))
    assert len(store.client) == N - 1


def test_a_refused_first_add_does_not_settle_the_dimension(tmp_path):
    short = TextNode(id_="short", text="a note", embedding=[1.0])
    with TQVectorStore(tmp_path / "store") as store:
        with pytest.raises(ValueError, match="1 for the key 'short' and 16 for the key '0'"):
            store.add([short, NODES[0]])
        store.add(NODES)
        assert store.client.d == D
