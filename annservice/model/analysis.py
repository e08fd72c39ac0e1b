"""Cuts text into terms, in the same way for a text field, for its queries and for the filter `$text`."""

import re
import unicodedata
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise
from typing import TypeVar

import Stemmer

from annservice.core.errors import TooLarge

T = TypeVar("T")

MAX_QUERY_CHARACTERS = 1 << 16
LANGUAGES: tuple[str, ...] = tuple(sorted(Stemmer.algorithms()))

_UNSPACED = re.compile(
    "(["
    "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff"  # Thai, Lao, Myanmar and Khmer
    "\u1950-\u19df\u1a20-\u1aaf\uaa60-\uaadf"  # the Tai scripts
    "\u1b00-\u1b7f\ua980-\ua9ff"  # Balinese and Javanese
    "\u3005-\u312f\u31a0-\u31ff\U0001aff0-\U0001b16f"  # kana and Bopomofo
    "\u3400-\ua48f\uf900-\ufaff\U00020000-\U0003ffff"  # Han and Yi
    "]+)"
)
# The breve of й stays, since the stemmer finds no Russian ending without it.
_ACCENTS = re.compile("(?!(?<=и)\u0306)[\u0300-\u036f]")
_STROKES = str.maketrans("øłđħı", "oldhi")
_ASCII_FOLDED = bytes(ord(char.lower() if char.isalnum() else " ") for char in map(chr, range(128))) * 2
_MOST_REMEMBERED, _LONGEST_REMEMBERED = 1 << 16, 64
_LONGEST_STEMMED = 256
"""A longer word is its own term, since some stemmers take quadratic time."""
_MANY_MARKS = re.compile(r"[\W\uff9e\uff9f]{32}")


class WordCache(dict[str, T]):
    """Remembers a function of words, in bounded memory. Long words are rare, and would break that bound."""

    def __init__(self, function: Callable[[str], T]) -> None:
        self._function = function

    def __missing__(self, word: str) -> T:
        value = self._function(word)
        if len(self) >= _MOST_REMEMBERED:
            self.clear()
        if len(word) <= _LONGEST_REMEMBERED:
            self[word] = value
        return value


def analyse(text: str, language: str | None = None) -> list[str]:
    """The terms of a text, in order and with their repeats. `language` is one of `LANGUAGES`.

    >>> analyse("The Cafés of 東京都, 2nd ed.")
    ['the', 'cafés', 'of', '東京', '京都', '2nd', 'ed']
    >>> analyse("Mending the cafés' gates", "english")
    ['mend', 'the', 'cafe', 'gate']
    """
    found = words(text)
    return found if language is None else list(map(_stems(language).__getitem__, found))


def check_length(text: str, name: str) -> str:
    """Of words that are looked for."""
    if len(text) > MAX_QUERY_CHARACTERS:
        raise TooLarge(
            f"{name} has {len(text):,} characters, above the limit of {MAX_QUERY_CHARACTERS:,}. Shorten it."
        )
    return text


def words(text: str) -> list[str]:
    """Runs of letters, marks and digits, after NFKC and case folding. Scripts without spaces give pairs."""
    if text.isascii():
        return text.encode().translate(_ASCII_FOLDED).decode().split()
    # Case folding can undo a composition.
    folded = _normalized(_normalized(text).casefold())
    separators = {ord(char): " " for char in set(folded) if unicodedata.category(char)[0] not in "LMN"}
    found: list[str] = []
    for place, stretch in enumerate(_UNSPACED.split(folded.translate(separators))):
        is_unspaced = place % 2
        found += (
            (list(map(str.__add__, stretch, stretch[1:])) or [stretch]) if is_unspaced else stretch.split()
        )
    return found


def stem(word: str, language: str | None) -> str:
    """The term of one of `words`. Accents go first, so that a word is found whether or not they are typed."""
    if language is None or len(word) > _LONGEST_STEMMED:
        return word
    # Threads may not share a stemmer, and a new one costs less than a lock.
    return _without_accents(Stemmer.Stemmer(language, 0).stemWord(_without_accents(word))) or word


@cache
def _stems(language: str) -> WordCache[str]:
    return WordCache(partial(stem, language=language))


def _normalized(text: str) -> str:
    """NFKC. It sorts a run of marks in quadratic time, so a run longer than any language has is taken in pieces."""
    cuts = [0, *(run.end() for run in _MANY_MARKS.finditer(text)), len(text)]
    return "".join(unicodedata.normalize("NFKC", text[start:stop]) for start, stop in pairwise(cuts))


def _without_accents(word: str) -> str:
    if word.isascii():
        return word
    bare = _ACCENTS.sub("", unicodedata.normalize("NFD", word))
    return unicodedata.normalize("NFC", bare).translate(_STROKES)
