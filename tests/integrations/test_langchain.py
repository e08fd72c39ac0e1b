import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding, Embeddings
from langchain_core.vectorstores import InMemoryVectorStore
from langchain_tests.integration_tests import VectorStoreIntegrationTests

import annservice
from annservice.integrations.langchain import AnnServiceVectorStore
from tests.servers import running_server

METRICS = ["cosine", "dot", "l2"]


class Compass(Embeddings):
    """A text is an angle in degrees, and its embedding is the unit vector at that angle."""

    def embed_query(self, text):
        return [math.cos(math.radians(float(text))), math.sin(math.radians(float(text)))]

    def embed_documents(self, texts):
        return [self.embed_query(text) for text in texts]


class AsyncOnlyCompass(Embeddings):
    embed_query = embed_documents = None

    async def aembed_query(self, text):
        return Compass().embed_query(text)

    async def aembed_documents(self, texts):
        return Compass().embed_documents(texts)


@pytest.fixture(scope="module", params=["embedded", "remote"])
def connection(request):
    if request.param == "embedded":
        with annservice.connect(":memory:") as database:
            yield database
    else:
        with running_server(None) as server, annservice.connect(server.url) as database:
            yield database


@pytest.fixture
def database(connection):
    yield connection
    for name in connection.collections():
        connection.drop_collection(name)


def texts(documents):
    return [document.page_content for document in documents]


class TestStandardSuite(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, database):
        return AnnServiceVectorStore(self.get_embeddings(), database)


class TestStandardSuiteInAFurtherField(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self):
        with annservice.connect(":memory:") as database:
            yield AnnServiceVectorStore(self.get_embeddings(), database, field="model", mode="hybrid", eps=0)


class Heading(Compass):
    """Only a text's first word is its angle."""

    def embed_query(self, text):
        return super().embed_query(text.split()[0])


NOTES = ["1 tea", "2 tea and rain", "60 mending gates", "90 rain"]


@pytest.mark.parametrize(("fusion", "best"), [("score", 0.6 + 0.4 * 0.5), ("rrf", 0.6 + 0.4 * 61 / 63)])
async def test_a_hybrid_search_adds_the_words_to_a_store_that_had_none(database, fusion, best):
    plain = AnnServiceVectorStore.from_texts(
        NOTES, Heading(), [{"n": n} for n in range(4)], database=database
    )
    assert texts(plain.similarity_search("0 gate", k=1)) == ["1 tea"]
    store = AnnServiceVectorStore(
        Heading(), database, mode="hybrid", language="english", fusion=fusion, text_weight=0.6
    )
    [(document, relevance)] = await store.asimilarity_search_with_relevance_scores("0 gate", k=1, delta=0)
    assert (document.page_content, relevance) == ("60 mending gates", pytest.approx(best, abs=1e-4))
    assert texts(store.similarity_search("0 rain", filter={"n": {"$ne": 1}}, k=2)) == ["90 rain", "1 tea"]
    assert texts(store.similarity_search_by_vector([1, 0], k=1)) == ["1 tea"]


def test_words_alone_need_no_model_and_use_a_text_field_that_is_there(database):
    fields = {"bm25": {"type": "text", "source": "page_content"}}
    AnnServiceVectorStore.from_texts(NOTES, Heading(), database=database, field="angle", fields=fields)
    store = AnnServiceVectorStore(AsyncOnlyCompass(), database, field="angle", mode="words")
    scored = store.similarity_search_with_relevance_scores("tea")
    assert texts(document for document, _ in scored) == ["1 tea", "2 tea and rain"]
    assert 1 > scored[0][1] > scored[1][1] > 0
    diverse = store.max_marginal_relevance_search("tea rain", k=2)
    assert texts(diverse) == ["2 tea and rain", "90 rain"]
    assert list(database.collection("langchain").info()["settings"]["fields"]) == ["angle", "bm25"]
    with pytest.raises(annservice.Conflict, match="no dense field 'vector'"):
        AnnServiceVectorStore(Heading(), database).similarity_search("0")


def test_filters_name_metadata_fields(database):
    metadatas = [{"year": 1990}, {"year": 2000}, {"year": 2010}]
    store = AnnServiceVectorStore.from_texts(["0", "10", "20"], Compass(), metadatas, database=database)
    recent = {"year": {"$gte": 2000}}
    assert texts(store.as_retriever(search_kwargs={"filter": recent, "delta": 0}).invoke("0")) == ["10", "20"]
    store.delete(filter=recent)
    assert texts(store.similarity_search("20")) == ["0"]
    with pytest.raises(annservice.InvalidInput):
        store.delete()


@pytest.mark.parametrize("stored", [[], ["0"]])
@pytest.mark.parametrize("bound", [["x"], None])
def test_a_delete_with_a_mistyped_bound_is_refused(database, stored, bound):
    store = AnnServiceVectorStore.from_texts(stored, Compass(), database=database)
    with pytest.raises(annservice.InvalidInput, match="a number or a string"):
        store.delete(filter={"$not": {"at": {"$gte": bound}}})
    assert texts(store.similarity_search("0")) == stored


@pytest.mark.parametrize("id", ["", "é" * 257, "\ud800", None, -1, 2**63])
async def test_an_id_that_cannot_be_stored_is_missing(database, id):
    store = AnnServiceVectorStore.from_texts(["0", "10", "20"], Compass(), ids=list("abc"), database=database)
    assert store.get_by_ids([id]) == []
    assert texts(await store.aget_by_ids(["b", id, "a"])) == ["10", "0"]
    assert store.delete([id]) and store.delete([id, "a"]) and await store.adelete(["b", id])
    assert texts(store.similarity_search("0")) == ["20"]
    with pytest.raises(annservice.InvalidInput, match="list of ids"):
        store.delete("c")


@pytest.mark.parametrize("metric", METRICS)
def test_relevance_is_the_cosine_under_every_metric(database, metric):
    AnnServiceVectorStore.from_texts(["0", "60", "180"], Compass(), database=database, metric=metric)
    reopened = AnnServiceVectorStore(Compass(), database)
    scored = reopened.similarity_search_with_relevance_scores("0")
    assert [score for _, score in scored] == pytest.approx([1, 0.5, 0], abs=1e-6)
    retriever = reopened.as_retriever(
        search_type="similarity_score_threshold", search_kwargs={"score_threshold": 0.4}
    )
    assert texts(retriever.invoke("0")) == ["0", "60"]


@pytest.mark.parametrize("metric", METRICS)
def test_mmr_passes_over_a_near_copy(database, metric):
    store = AnnServiceVectorStore.from_texts(["10", "11", "-30"], Compass(), database=database, metric=metric)
    assert texts(store.max_marginal_relevance_search("0", k=2, lambda_mult=1)) == ["10", "11"]
    assert texts(store.max_marginal_relevance_search("0", k=2)) == ["10", "-30"]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(query=st.integers(100, 999), k=st.integers(1, 12), weight=st.floats(0, 1))
def test_mmr_chooses_as_langchain_does(query, k, weight):
    embedding, stored = DeterministicFakeEmbedding(size=8), [str(number) for number in range(30)]
    with annservice.connect(":memory:") as database:
        ours = AnnServiceVectorStore.from_texts(stored, embedding, database=database)
        chosen = [
            texts(store.max_marginal_relevance_search(str(query), k, 15, weight))
            for store in (ours, InMemoryVectorStore.from_texts(stored, embedding))
        ]
    assert chosen[0] == chosen[1]


def test_mmr_works_in_a_projected_collection(database):
    store = AnnServiceVectorStore(
        DeterministicFakeEmbedding(size=64), database, projection={"kind": "gaussian", "dim": 16}, seed=0
    )
    store.add_texts(["a", "a", "b", "c"])
    chosen = texts(store.max_marginal_relevance_search("a", k=3, lambda_mult=0.4))
    assert chosen[0] == "a"
    assert sorted(chosen) == ["a", "b", "c"]


async def test_async_calls_await_the_embeddings(database):
    store = await AnnServiceVectorStore.afrom_texts(["10", "11"], AsyncOnlyCompass(), database=database)
    await store.aadd_documents([Document("-30")])
    assert texts(await store.asimilarity_search("0", k=2)) == ["10", "11"]
    assert texts(await store.amax_marginal_relevance_search("0", k=2)) == ["10", "-30"]
    [(_, score)] = await store.asimilarity_search_with_relevance_scores("0", k=1)
    assert score == pytest.approx(np.cos(np.radians(10)))


async def test_documents_keep_their_ids_in_a_store_made_asynchronously():
    store = await AnnServiceVectorStore.afrom_documents([Document("0", id="north")], Compass())
    assert texts(store.get_by_ids(["north"])) == ["0"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ids": ["a", "b"]}, "1 texts but 2 ids"),
        ({"metadatas": [{}, {}]}, "1 texts but 2 metadatas"),
        ({"metadatas": [{"page_content": "other"}]}, "Rename it"),
    ],
)
def test_wrong_documents_are_refused_before_they_are_embedded(arguments, message):
    with pytest.raises(annservice.InvalidInput, match=message):
        AnnServiceVectorStore(Compass()).add_texts(["not an angle"], **arguments)


def test_a_collection_with_another_metric_is_not_used_silently(database):
    database.create_collection("langchain", dim=2, metric="l2")
    with pytest.raises(annservice.Conflict, match="metric l2, not cosine"):
        AnnServiceVectorStore(Compass(), database, metric="cosine").similarity_search("0")


def test_columns_of_a_table_serve_as_lists_and_one_text_does_not():
    store = AnnServiceVectorStore(Compass())
    assert store.add_texts(np.array(["0", "90"]), [None, {"a": 1}], ids=np.array(["n", "e"])) == ["n", "e"]
    assert [document.metadata for document in store.get_by_ids(["n", "e"])] == [{}, {"a": 1}]
    with pytest.raises(annservice.InvalidInput, match="letter by letter"):
        store.add_texts("90")
