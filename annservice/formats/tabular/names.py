"""Names of columns: what they usually mean."""

import re
from collections.abc import Iterable

from annservice.core.scalars import shown

ID_NAMES = ("id", "ids", "uuid", "uid", "guid", "key", "pk", "identifier")
VECTOR_NAMES = ("vector", "vectors", "embedding", "embeddings", "emb", "vec", "values", "features")
INDEX_NAME = re.compile(r"Unnamed: \d+(\.\d+)?|__index_level_0__|index|level_0")
UNNAMED = "column_1"
"""What the first column of a table without a header is called."""

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_TEXT_NAMES = ("name", "title", "text", "content", "sentence", "word", "token", "path", "filename", "url")
_LABEL_WORDS = {
    *("id", "ids", "idx", "index", "key", "no", "nr", "num", "number", "row"),
    *("year", "date", "time", "timestamp", "took"),
    *("label", "labels", "class", "target", "category", "cluster", "group", "split", "fold"),
}
# What a database adds to a record, such as _score.
_BOOKKEEPING = re.compile(r"[_@][a-z_.]{3,}")
_SENTENCE = re.compile(r"[A-Z][a-z]+(?:[,:]? (?:[A-Za-z]{2,}|\d{4}$))+")
_LISTED = 8


def may_hold(columns: list[str], key: str) -> bool:
    """Whether a payload of these columns can have this key: as one of them, within one, or in a column `payload`."""
    tops = key, key.partition(".")[0]
    return any(column in tops or plain(column) == "payload" for column in columns)


def plain(name: str) -> str:
    """A name without letter case, spaces or punctuation.

    >>> plain(" Doc_ID ")
    'docid'
    """
    return "".join(filter(str.isalnum, name.casefold()))


def words(name: str) -> list[str]:
    """The words of a name.

    >>> words("movieId"), words("CLASS_label 2")
    (['movie', 'id'], ['class', 'label'])
    """
    return [word.lower() for word in _WORDS.findall(name)]


def is_label(name: str) -> bool:
    """Whether a column of this name says which row this is or of what kind, not where it lies."""
    ends_so = not _LABEL_WORDS.isdisjoint(words(name)[-1:]) and not name[-1].isdigit()
    return ends_so or plain(name) in ID_NAMES or bool(_BOOKKEEPING.fullmatch(name))


def is_usual(cell: str) -> bool:
    """Whether a cell that nothing else sets apart from those below it is the name of a column."""
    return plain(cell) in (*_TEXT_NAMES, *VECTOR_NAMES) or (is_label(cell) and len(cell.split()) == 1)


def is_sentence(cells: list[str]) -> bool:
    """Whether the names may as well be a title that happens to be as wide as its table."""
    return bool(_SENTENCE.fullmatch(" ".join(cells))) and not is_usual(cells[0])


def names_vectors(name: str) -> bool:
    """Whether a word of the name says so, as in "title_embedding"."""
    return not set(words(name)).isdisjoint(VECTOR_NAMES)


def listed(names: Iterable[str]) -> str:
    """Names for a message, without the middle of a long list."""
    quoted = [shown(name) for name in names]
    if len(quoted) > _LISTED:
        quoted[_LISTED // 2 : -_LISTED // 2] = ["…"]
    return ", ".join(quoted)
