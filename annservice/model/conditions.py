"""What a filter is reduced to, and what each node means for one payload."""

from bisect import bisect_right
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from annservice.model.analysis import analyse
from annservice.model.records import Id
from annservice.model.terms import STRINGS, found_at, leaves_at, strings_at, terms_at


@dataclass(slots=True, eq=False)
class Terms:
    """The key has a term in a range. `bounds` ascend: where the first range begins, where it ends, and so on.

    All conditions of one `family` judge a value by the same one of its terms.
    """

    key: str
    bounds: list[bytes]
    family: str = "value"

    def intersected(self, other: "Terms") -> "Terms":
        """One term meets both."""
        if len(self.bounds) == len(other.bounds) == 2:
            low, high = max(self.bounds[0], other.bounds[0]), min(self.bounds[1], other.bounds[1])
            return Terms(self.key, [low, max(low, high)], self.family)
        edges = sorted({*self.bounds, *other.bounds})
        inside = [False, *(self.covers(edge) and other.covers(edge) for edge in edges)]
        return Terms(self.key, [e for at, e in enumerate(edges) if inside[at] != inside[at + 1]], self.family)

    def covers(self, term: bytes) -> bool:
        return bisect_right(self.bounds, term) % 2 == 1


@dataclass(slots=True, eq=False)
class Contains:
    key: str
    text: bytes


@dataclass(slots=True, eq=False)
class Words:
    """One string at the key has all terms of the text. `path` is the key as seen from the payload's top."""

    key: str
    text: str
    path: str
    _terms: dict[str | None, set[str]] = field(default_factory=dict)

    def terms(self, language: str | None) -> set[str]:
        if language not in self._terms:
            self._terms[language] = set(analyse(self.text, language))
        return self._terms[language]


@dataclass(slots=True, eq=False)
class Phrase:
    """One string at the key has the terms in their order, with no other between them."""

    words: Words
    _phrases: dict[str | None, str] = field(default_factory=dict)

    def is_in(self, text: str, language: str | None) -> bool:
        if language not in self._phrases:
            self._phrases[language] = _spaced(self.words.text, language)
        return self._phrases[language] in _spaced(text, language)


def _spaced(text: str, language: str | None) -> str:
    """No term holds a space, so a run of terms is a substring of this."""
    return " ".join(["", *analyse(text, language), ""])


@dataclass(slots=True, eq=False)
class Among:
    ids: list[Id]


@dataclass(slots=True, eq=False)
class Has:
    """The point has a value in this field."""

    field: str


@dataclass(slots=True, eq=False)
class Element:
    """One element at the key meets the condition. With `is_value`, that speaks of the element as the key ""."""

    key: str
    condition: "Condition"
    is_value: bool
    is_range: bool
    """The condition has only bounds, which one value must meet even in a list of lists."""


@dataclass(slots=True, eq=False)
class Not:
    condition: "Condition"


@dataclass(slots=True, eq=False)
class Junction:
    """`every` one of the conditions holds, or at least one."""

    every: bool
    conditions: list["Condition"]


@dataclass(slots=True, eq=False)
class Checked:
    """What an index cannot decide. Among the points that meet `candidates`, each payload is read."""

    condition: "Condition"
    candidates: "Condition"


Condition = Terms | Contains | Words | Phrase | Among | Has | Element | Not | Junction | Checked
EVERYTHING = Junction(True, [])


def one_of(key: str, terms: Iterable[bytes]) -> Terms:
    return Terms(key, [bound for term in sorted(set(terms)) for bound in (term, term + b"\0")])


def holds(
    condition: Condition, payload: Any, among: Container[Condition], languages: Mapping[str, str | None]
) -> bool:
    """`among` has those conditions on ids and fields that the payload's point meets.

    `languages` has that of each key which a text field indexes.
    """
    match condition:
        case Terms(key):
            return any(map(condition.covers, terms_at(payload, key)))
        case Contains(key, text):
            return any(term[:1] in STRINGS and text in term[1:] for term in terms_at(payload, key))
        case Words(key, _, path):
            wanted = condition.terms(language := languages.get(path))
            return any(wanted.issubset(analyse(text, language)) for text in strings_at(payload, key))
        case Phrase(Words(key, _, path)):
            return any(condition.is_in(text, languages.get(path)) for text in strings_at(payload, key))
        case Among() | Has():
            return condition in among
        case Element(key, inner, is_range=True):
            return any(holds(inner, {"": value}, among, languages) for value in leaves_at(payload, key))
        case Element(key, inner, is_value):
            elements = (
                item
                for found in found_at(payload, key)
                for item in (found if type(found) is list else [found])
            )
            subjects = (
                {"": item} if is_value else item for item in elements if is_value or type(item) is dict
            )
            return any(holds(inner, subject, among, languages) for subject in subjects)
        case Not(inner):
            return not holds(inner, payload, among, languages)
        case Junction(every, conditions):
            return (all if every else any)(holds(each, payload, among, languages) for each in conditions)
        case Checked(inner):
            return holds(inner, payload, among, languages)
