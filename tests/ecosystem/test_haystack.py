import pytest
from haystack import Document
from haystack.dataclasses import SparseEmbedding
from haystack_integrations.components.retrievers.qdrant import QdrantEmbeddingRetriever, QdrantHybridRetriever
from haystack_integrations.document_stores.qdrant import QdrantDocumentStore

from tests.ecosystem.corpus import BREAD, DIM, FENCE, GATE, HYBRID, METADATA, SOUP, TEXTS, dense, sparse


def texts(result):
    return [document.content for document in result["documents"]]


@pytest.mark.parametrize("is_hybrid", [False, True])
def test_the_store(url, is_hybrid):
    def open_store():
        return QdrantDocumentStore(
            url=url,
            index=f"haystack-{is_hybrid}",
            embedding_dim=DIM,
            use_sparse_embeddings=is_hybrid,
            sparse_idf=is_hybrid,
            payload_fields_to_index=[{"field_name": "meta.year", "field_schema": "integer"}],
        )

    documents = [
        Document(
            content=text, meta=meta, embedding=dense(text), sparse_embedding=SparseEmbedding(*sparse(text))
        )
        for text, meta in zip(TEXTS, METADATA, strict=True)
    ]
    assert open_store().write_documents([*documents, Document(content="not yet embedded")]) == 5
    store = open_store()
    retriever = QdrantEmbeddingRetriever(store)
    recent = {"field": "meta.year", "operator": ">=", "value": 2022}
    assert texts(retriever.run(dense("garden"), filters=recent)) == [FENCE, BREAD]
    assert texts(retriever.run(dense("repair cook soup gate"), group_by="meta.room", group_size=1)) == [
        SOUP,
        GATE,
    ]
    indoors = {"field": "meta.room", "operator": "==", "value": "small kitchen"}
    assert {document.content for document in store.filter_documents(indoors)} == {SOUP, BREAD}
    if is_hybrid:
        found = QdrantHybridRetriever(store).run(dense(HYBRID), SparseEmbedding(*sparse(HYBRID)), top_k=2)
        assert set(texts(found)) == {GATE, SOUP}
    assert store.update_by_filter(recent, {"seen": True}) == 2
    store.delete_documents([documents[0].id])
    assert store.delete_by_filter({"field": "meta.seen", "operator": "==", "value": True}) == 2
    assert (store.count_documents(), texts(retriever.run(dense("garden")))) == (2, [SOUP])
