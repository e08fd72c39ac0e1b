"""The scores of the exact types of field, in plain Python. Each takes the values of all living points, by id."""

import math
from collections import Counter

import pytest


def idfs(term_sets):
    filled = [terms for terms in term_sets if terms]
    df = Counter(term for terms in filled for term in terms)
    return {term: math.log(1 + (len(filled) - n + 0.5) / (n + 0.5)) for term, n in df.items()}


def bm25(texts, query, k1=1.2, b=0.75):
    """Texts and the query are lists of terms."""
    idf = idfs([set(terms) for terms in texts.values()])
    mean = sum(map(len, texts.values())) / max(1, sum(map(bool, texts.values())))
    return {
        id: sum(
            idf[term] * tf * (k1 + 1) / (tf + k1 * (1 - b + b * len(terms) / mean))
            for term, tf in Counter(terms).items()
            if term in query
        )
        for id, terms in texts.items()
        if set(terms) & set(query)
    }


def products(vectors, query, has_idf=False):
    """Vectors and the query are dicts from an index to its value."""
    idf = idfs(vectors.values()) if has_idf else {}
    return {
        id: sum(query[at] * idf.get(at, 1) * vector[at] for at in shared)
        for id, vector in vectors.items()
        if (shared := vector.keys() & query.keys())
    }


def max_sims(values, query, is_cosine):
    def similarity(left, right):
        product = math.fsum(x * y for x, y in zip(left, right, strict=True))
        return product / math.hypot(*left) / math.hypot(*right) if is_cosine else product

    return {
        id: sum(max(similarity(asked, vector) for vector in vectors) for asked in query)
        for id, vectors in values.items()
    }


def as_written(vector):
    return {"indices": list(vector), "values": list(vector.values())}


def assert_best(answer, scores, k, margin=1e-12):
    """The hits are the k best of `scores`, in any order where rounding may decide."""
    found = [hit.score for hit in answer.hits]
    assert len({hit.id for hit in answer.hits}) == len(found)
    assert found == pytest.approx([scores[hit.id] for hit in answer.hits], rel=1e-10, abs=margin)
    assert found == pytest.approx(sorted(scores.values(), reverse=True)[:k], rel=1e-10, abs=margin)
    assert [-hit.distance for hit in answer.hits] == found
