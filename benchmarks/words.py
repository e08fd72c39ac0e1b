"""Search by words: its relevance on SciFact, and its speed on WordNet's glosses against tantivy and bm25s."""

import argparse
import gzip
import json
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import Stemmer

import annservice
from annservice.core.arrays import Array
from annservice.core.concurrency.cores import core_count
from annservice.kernels import warm_up
from annservice.model.analysis import words
from benchmarks.datasets import load
from benchmarks.measuring import Job, limit_threads, rates
from benchmarks.report import Check, print_checks, print_table

K, FUSED_K, QUERIES, BATCH = 10, 100, 1000, 10_000
TEXT = {"type": "text", "language": "english"}

Search = Callable[[str], Sequence[int]]


def ndcg(ranked: Sequence[object], relevant: Sequence[object]) -> float:
    gains = 1 / np.log2(np.arange(K) + 2)
    found = sum(gain for gain, id in zip(gains, ranked, strict=False) if id in relevant)
    return float(found / gains[: len(relevant)].sum())


def read_scifact(folder: Path, name: str) -> tuple[list[dict[str, Any]], Array]:
    with gzip.open(folder / f"scifact-{name}.jsonl.gz") as lines:
        return list(map(json.loads, lines)), np.load(folder / f"scifact-{name}.npy").astype(np.float32)


def embedding(db: annservice.Database, folder: Path, limit: int | None) -> list[Check]:
    """Our vectors of the documents against the set's own. A sample has the longest tenth, and random others."""
    documents, vectors = read_scifact(folder, "documents")
    size = min(limit or len(documents), len(documents))
    by_length = np.argsort([-len(each["text"]) for each in documents])
    np.random.default_rng(0).shuffle(by_length[size // 10 :])
    rows = by_length[:size].tolist()
    papers = db.create_collection("embedded", embed={})
    papers.search("Load the model before the clock starts.")
    _, seconds = _timed(lambda: papers.upsert(rows, None, [documents[row] for row in rows]))
    ours = np.array([point and point.vector for point in papers.get(rows)])
    cosines = (ours * vectors[rows]).sum(axis=1) / np.linalg.norm(vectors[rows], axis=1)
    return [
        Check(f"least cosine with the set's vector, of {size:,}", float(cosines.min()), at_least=0.99),
        Check(f"documents embedded a second, on {core_count()} cores", size / seconds),
    ]


def relevance(db: annservice.Database, folder: Path, seconds: float) -> list[Check]:
    documents, vectors = read_scifact(folder, "documents")
    claims, claim_vectors = read_scifact(folder, "queries")
    papers = db.create_collection("scifact", vectors.shape[1], "cosine", fields={"text": TEXT})
    papers.upsert([each["id"] for each in documents], vectors, [{"text": each["text"]} for each in documents])
    papers.optimize()
    pairs = [(vector, claim["text"]) for vector, claim in zip(claim_vectors, claims, strict=True)]

    def mean_ndcg(search: Callable[[Array, str], annservice.Answer]) -> float:
        ranked = ([hit.id for hit in search(*pair).hits] for pair in pairs)
        return float(
            np.mean([ndcg(ids, claim["relevant"]) for ids, claim in zip(ranked, claims, strict=True)])
        )

    return [
        Check("nDCG@10, vectors", mean_ndcg(lambda vector, _: papers.search(vector))),
        Check("nDCG@10, words", mean_ndcg(lambda _, text: papers.search(text, field="text")), at_least=0.68),
        Check("nDCG@10, both", mean_ndcg(lambda *pair: papers.query(_both(*pair))), at_least=0.725),
        *_hybrid_cost(papers, pairs, seconds),
    ]


def _both(vector: Array, text: str) -> list[dict[str, Any]]:
    return [{"vector": vector}, {"field": "text", "vector": text}]


def _hybrid_cost(
    collection: annservice.Collection, pairs: list[tuple[Array, str]], seconds: float
) -> list[Check]:
    """A query's searches each ask for `FUSED_K` hits."""

    def apart(k: int) -> Callable[[Any], object]:
        return lambda pair: (
            collection.search(pair[0], k, with_payload=False),
            collection.search(pair[1], k, field="text", with_payload=False),
        )

    calls = [lambda pair: collection.query(_both(*pair), with_payload=False), apart(FUSED_K), apart(K)]
    fused, deep, shallow = rates(
        [Job(lambda call=call: call, pairs, seconds) for call in calls], same_queries=True
    )
    return [
        Check(f"{collection.name}: hybrid queries a second", fused),
        Check(f"{collection.name}: its time over its two searches", deep / fused, at_most=1.3),
        Check(f"{collection.name}: its time over two searches for {K} hits", shallow / fused),
    ]


def read_glosses(folder: Path) -> list[str]:
    """Shuffled. A line that begins with a space belongs to the licence."""
    files = [folder / f"data.{part}" for part in ("noun", "verb", "adj", "adv")]
    lines = [line for file in files for line in file.read_text().splitlines() if not line.startswith(" ")]
    glosses = [line.partition("|")[2].strip() for line in lines]
    return [glosses[at] for at in np.random.default_rng(0).permutation(len(glosses))]


def _tantivy(texts: list[str], folder: str) -> Search:
    """It stores neither texts nor positions, and counts no matches."""
    import tantivy

    schema = tantivy.SchemaBuilder()
    schema.add_text_field("text", tokenizer_name="en_stem", index_option="freq")
    index = tantivy.Index(schema.build(), folder)
    writer = index.writer(num_threads=1)
    for text in texts:
        writer.add_document(tantivy.Document(text=text))
    writer.commit()
    writer.wait_merging_threads()
    index.reload()
    searcher = index.searcher()
    return lambda query: [
        address.doc for _, address in searcher.search(index.parse_query(query, ["text"]), K, count=False).hits
    ]


def _bm25s(texts: list[str]) -> Search:
    """On Numba. Its queries are cut and stemmed by the shortest way, and not by its own tokeniser."""
    import bm25s

    stemmer, index = Stemmer.Stemmer("english"), bm25s.BM25(k1=1.2, backend="numba")
    tokens = bm25s.tokenize(
        texts, token_pattern=r"[^\W_]+", stopwords=[], stemmer=stemmer, show_progress=False
    )
    index.index(tokens, show_progress=False)
    return lambda query: index.retrieve(
        [stemmer.stemWords(query.split())], k=K, n_threads=1, show_progress=False
    ).documents[0]


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def speed(db: annservice.Database, glosses: list[str], vectors: Path | None, seconds: float) -> list[Check]:
    """The queries come from glosses that are not indexed. Each word stands once, since the rivals count repeats."""
    held_out = [list(dict.fromkeys(words(gloss))) for gloss in glosses[:QUERIES]]
    texts, rng = glosses[QUERIES:], np.random.default_rng(1)
    kinds = {
        "2 words": [" ".join(rng.permutation(each)[:2]) for each in held_out],
        "2 long words": [" ".join(sorted(each, key=len)[-2:]) for each in held_out],
        "a whole gloss": [" ".join(each) for each in held_out],
    }
    stored = db.create_collection("glosses", fields={})
    _fill(stored, texts, None)
    _, our_seconds = _timed(lambda: (stored.add_field("text", TEXT), stored.optimize()))

    def ours(query: str) -> list[Any]:
        return [hit.id for hit in stored.search(query, K, field="text", with_payload=False).hits]

    with tempfile.TemporaryDirectory() as folder:
        built = {
            "annservice": (ours, our_seconds),
            "tantivy": _timed(lambda: _tantivy(texts, folder)),
            "bm25s": _timed(lambda: _bm25s(texts)),
        }
        searches = [search for search, _ in built.values()]
        found = {
            kind: rates(
                [Job(lambda search=search: search, queries, seconds) for search in searches],
                same_queries=True,
            )
            for kind, queries in kinds.items()
        }
        shared = [
            np.mean([id in search(query) for query in kinds["a whole gloss"][:100] for id in ours(query)])
            for search in searches
        ]
    print_table(
        [
            f"{len(texts):,} glosses",
            "indexing, s",
            *(f"a second, {kind}" for kind in kinds),
            "hits in common",
        ],
        [
            [name, f"{spent:.2f}", *(f"{found[kind][at]:,.0f}" for kind in kinds), f"{shared[at]:.1%}"]
            for at, (name, (_, spent)) in enumerate(built.items())
        ],
    )
    checks = [Check("add_field's time over tantivy's", our_seconds / built["tantivy"][1], at_most=3)]
    for kind, (our_rate, *theirs) in found.items():
        for rival, rate in zip(list(built)[1:], theirs, strict=True):
            checks.append(Check(f"speed over {rival}'s, {kind}", our_rate / rate, at_least=1))
    if vectors:
        dataset = load(vectors)
        both = db.create_collection(
            dataset.name, dataset.train.shape[1], dataset.metric, fields={"text": TEXT}
        )
        _fill(both, texts[: len(dataset.train)], dataset.train[: len(texts)])
        checks += _hybrid_cost(both, list(zip(dataset.test, kinds["a whole gloss"], strict=False)), seconds)
    return checks


def _fill(collection: annservice.Collection, texts: list[str], vectors: Array | None) -> None:
    for start in range(0, len(texts), BATCH):
        payloads = [{"text": text} for text in texts[start : start + BATCH]]
        rows = None if vectors is None else vectors[start : start + BATCH]
        collection.upsert(range(start, start + len(payloads)), rows, payloads)
    collection.optimize()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scifact", type=Path, help="the folder of SciFact's four files")
    parser.add_argument("--wordnet", type=Path, help="the folder of data.noun, such as /usr/share/wordnet")
    parser.add_argument(
        "--vectors", type=Path, help="an HDF5 set to pair with the glosses, for hybrid queries"
    )
    parser.add_argument("--embed", action="store_true", help="check our embeddings in place of the relevance")
    parser.add_argument("--limit", type=int, help="take only so many glosses, or documents to embed")
    parser.add_argument("--seconds", type=float, default=1.0, help="the length of one timed pass")
    given = parser.parse_args()
    if not (given.scifact or given.wordnet):
        parser.error("Pass --scifact, --wordnet, or both.")
    if given.embed and not given.scifact:
        parser.error("--embed needs --scifact.")
    limit_threads()
    warm_up()
    checks = []
    with tempfile.TemporaryDirectory() as folder, annservice.connect(folder) as db:
        if given.embed:
            checks += embedding(db, given.scifact, given.limit)
        elif given.scifact:
            checks += relevance(db, given.scifact, given.seconds)
        if given.wordnet:
            glosses = read_glosses(given.wordnet)[: given.limit and QUERIES + given.limit]
            checks += speed(db, glosses, given.vectors, given.seconds)
    print_checks(checks)


if __name__ == "__main__":
    main()
