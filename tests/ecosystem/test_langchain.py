import pytest
from langchain_core.embeddings import Embeddings
from langchain_qdrant import QdrantVectorStore, RetrievalMode, SparseEmbeddings, SparseVector
from qdrant_client import models

from tests.ecosystem.corpus import BREAD, FENCE, GATE, HYBRID, METADATA, SOUP, TEXTS, dense, sparse


class Dense(Embeddings):
    def embed_documents(self, texts):
        return list(map(dense, texts))

    def embed_query(self, text):
        return dense(text)


class Sparse(SparseEmbeddings):
    def embed_documents(self, texts):
        return list(map(self.embed_query, texts))

    def embed_query(self, text):
        indices, values = sparse(text)
        return SparseVector(indices=indices, values=values)


def texts(documents):
    return [document.page_content for document in documents]


@pytest.mark.parametrize("mode", [RetrievalMode.DENSE, RetrievalMode.HYBRID])
def test_the_store(url, mode):
    options = {
        "url": url,
        "collection_name": f"langchain-{mode.value}",
        "retrieval_mode": mode,
        "sparse_embedding": Sparse(),
    }
    QdrantVectorStore.from_texts(TEXTS[:2], Dense(), METADATA[:2], **options)
    store = QdrantVectorStore.from_existing_collection(embedding=Dense(), **options)
    ids = store.add_texts(TEXTS[2:], METADATA[2:])
    assert texts(store.get_by_ids(ids)) == [SOUP, BREAD]
    assert texts(store.similarity_search("repair", k=1)) == [GATE]
    recent = models.Filter(must=[models.FieldCondition(key="metadata.year", range={"gte": 2022})])
    assert texts(store.similarity_search("garden", filter=recent)) == [FENCE, BREAD]
    if mode is RetrievalMode.HYBRID:
        assert set(texts(store.similarity_search(HYBRID, k=2))) == {GATE, SOUP}
    else:
        assert texts(store.similarity_search("repair garden", k=2)) == [GATE, FENCE]
        diverse = store.max_marginal_relevance_search("repair garden", k=2, lambda_mult=0.5)
        assert texts(diverse)[0] == GATE
    assert store.delete(ids)
    assert set(texts(store.similarity_search("cook"))) == {GATE, FENCE}
