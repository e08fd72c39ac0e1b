"""A few documents, and embeddings under which a dense and a sparse search find different ones."""

import zlib

GATE, FENCE, SOUP, BREAD = TEXTS = [
    "mend the garden gate",
    "paint the garden fence",
    "simmer the onion soup",
    "bake sourdough bread",
]
METADATA = [
    {"room": "yard", "year": 2019},
    {"room": "yard", "year": 2023},
    {"room": "small kitchen", "year": 2021},
    {"room": "small kitchen", "year": 2024},
]
DIM = 4
HYBRID = "repair onion"
"""Its meaning finds GATE, and its words find SOUP."""
_TOPICS = [{"mend", "gate", "repair"}, {"garden"}, {"soup", "cook"}, {"bread", "cook"}]


def dense(text):
    return [len(topic.intersection(text.split())) + 0.01 * at for at, topic in enumerate(_TOPICS, 1)]


def sparse(text):
    indices = sorted({zlib.crc32(word.encode()) for word in text.split()})
    return indices, [1.0] * len(indices)
