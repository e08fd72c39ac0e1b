import asyncio
from uuid import UUID

import pytest
from llama_index.core import VectorStoreIndex
from llama_index.core.embeddings import BaseEmbedding
from llama_index.core.schema import NodeRelationship, RelatedNodeInfo, TextNode
from llama_index.core.vector_stores import MetadataFilter, MetadataFilters
from llama_index.vector_stores.qdrant import QdrantVectorStore
from qdrant_client import AsyncQdrantClient, QdrantClient

from tests.ecosystem.corpus import BREAD, FENCE, GATE, HYBRID, METADATA, SOUP, TEXTS, dense, sparse


class Dense(BaseEmbedding):
    def _get_text_embedding(self, text):
        return dense(text)

    def _get_query_embedding(self, query):
        return dense(query)

    async def _aget_query_embedding(self, query):
        return dense(query)


def encode(texts):
    return tuple(map(list, zip(*map(sparse, texts), strict=True)))


def texts(nodes):
    return [node.text for node in nodes]


@pytest.mark.parametrize("is_hybrid", [False, True])
def test_the_store(url, is_hybrid):
    hybrid = {"enable_hybrid": True, "sparse_doc_fn": encode, "sparse_query_fn": encode} if is_hybrid else {}

    def open_index():
        store = QdrantVectorStore(f"llama-{is_hybrid}", QdrantClient(url), AsyncQdrantClient(url), **hybrid)
        return VectorStoreIndex.from_vector_store(store, Dense())

    nodes = [
        TextNode(
            id_=str(UUID(int=number)),
            text=text,
            metadata=metadata,
            relationships={NodeRelationship.SOURCE: RelatedNodeInfo(node_id=metadata["room"])},
        )
        for number, (text, metadata) in enumerate(zip(TEXTS, METADATA, strict=True))
    ]
    open_index().insert_nodes(nodes)
    index = open_index()
    assert texts(asyncio.run(index.as_retriever(similarity_top_k=1).aretrieve("repair"))) == [GATE]
    recent = MetadataFilters(filters=[MetadataFilter(key="year", operator=">=", value=2022)])
    assert texts(index.as_retriever(filters=recent).retrieve("garden")) == [FENCE, BREAD]
    for operator, value in [("==", "small kitchen"), ("nin", ["yard"]), ("text_match", "kitchen")]:
        indoors = MetadataFilters(filters=[MetadataFilter(key="room", operator=operator, value=value)])
        assert texts(index.vector_store.get_nodes(filters=indoors)) == [SOUP, BREAD]
    if is_hybrid:
        retriever = index.as_retriever(vector_store_query_mode="hybrid", similarity_top_k=2, sparse_top_k=2)
        assert set(texts(retriever.retrieve(HYBRID))) == {GATE, SOUP}
    index.delete_ref_doc("yard")
    index.delete_nodes([nodes[2].id_])
    assert texts(index.as_retriever().retrieve("garden")) == [BREAD]
