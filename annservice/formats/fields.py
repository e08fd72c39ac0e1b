"""The fields that a build fills besides `vector`, and the columns that fill them."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import orjson

from annservice.core.errors import InvalidInput
from annservice.core.scalars import check_choice, shown
from annservice.model.embedding import DEFAULT_SOURCE, Embed, embedded_column
from annservice.model.names import NAME
from annservice.model.requests import VECTOR

TYPES = ("dense", "sparse", "multi")
"""Those whose values stand in a column. A text field follows the payload."""
FIELDS = "fields"
"""The column of an export that holds them all."""

Definitions = dict[str, dict[str, Any]]


class Asked(NamedTuple):
    """Without a `type`, the column or the collection tells it."""

    column: str
    type: str | None = None


@dataclass(frozen=True)
class FieldOptions:
    """What --field, --text-field and --embed ask for, by name.

    `known`, `dim` and `known_embeds` describe a collection that exists.
    """

    columns: dict[str, Asked] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)
    embeds: dict[str, str] = field(default_factory=dict)
    known: Definitions | None = None
    dim: int = 0
    known_embeds: Definitions = field(default_factory=dict)

    @classmethod
    def of(cls, columns: object, texts: object, embeds: object = None) -> "FieldOptions":
        """Each is `NAME=COLUMN`, several of those in a list, in lines or with commas, or a dict.

        >>> FieldOptions.of("place=x,y,words:sparse=splade", ["title"]).columns
        {'place': Asked(column='x,y', type=None), 'words': Asked(column='splade', type='sparse')}
        """
        typed = [(*name.partition(":")[::2], column) for name, column in _pairs("field", columns)]
        named, embedded = _pairs("text_field", texts), _pairs("embed", embeds)
        if sum(name == VECTOR for name, _ in embedded) > 1:
            raise InvalidInput(
                f"Only one column can fill {VECTOR!r}. Pass the others as --embed NAME=COLUMN."
            )
        names = [name for name, *_ in (*typed, *named)] + [name for name, _ in embedded if name != VECTOR]
        for name in names:
            _check_name(name, names)
        return cls(
            {
                name: Asked(column, check_choice(f"The type of {name}", type, TYPES) if type else None)
                for name, type, column in typed
            },
            dict(named),
            dict(embedded),
        )

    @property
    def sources(self) -> dict[str, str]:
        """The columns of text that are asked for, by the field that follows each."""
        return self.texts | self.embeds

    @property
    def embeds_vector(self) -> bool:
        return VECTOR in self.embeds or VECTOR in self.known_embeds

    @property
    def has_further(self) -> bool:
        """Whether the collection has further fields, and so its points may lack a vector."""
        return bool(self.columns or self.sources) or self.known is not None

    @property
    def known_sources(self) -> set[str]:
        """The keys of the payload that the collection's fields follow."""
        described = (*(self.known or {}).values(), *self.known_embeds.values())
        return {each["source"] for each in described if "source" in each}

    @property
    def names(self) -> set[str]:
        """What a header is expected to hold."""
        named = (
            *(asked.column for asked in self.columns.values()),
            *self.sources.values(),
            *self.known_sources,
        )
        return {name.casefold() for name in named if name and not name.isdigit()}


def width_of(definition: Mapping[str, Any]) -> int:
    """How many values each of a field's vectors has in a file that was written under this definition."""
    return (definition.get("projection") or definition).get("dim") or 0


def valued(definitions: Definitions | None) -> Definitions:
    """Those that have values of their own."""
    return {name: each for name, each in (definitions or {}).items() if each["type"] in TYPES}


def marks_of(embedding: Iterable[str]) -> Definitions:
    """The columns of an export that say which values of these fields were embedded."""
    return {embedded_column(name): {"type": "dense", "dim": 1, "metric": None} for name in embedding}


def _pairs(option: str, given: Any) -> list[tuple[str, str]]:
    if isinstance(given, str) and given.startswith("{"):
        # That is how a client puts a dict into a query string.
        with suppress(orjson.JSONDecodeError):
            given = orjson.loads(given)
    if isinstance(given, Mapping) and option == "embed" and given.keys() <= {*Embed._fields}:
        return [(VECTOR, Embed.of(given, DEFAULT_SOURCE).source)]
    if isinstance(given, Mapping):
        given = [f"{name}={column}" if isinstance(column, str) else None for name, column in given.items()]
    items = given.splitlines() if isinstance(given, str) else [] if given is None else given
    if not isinstance(items, list | tuple) or not all(isinstance(item, str) for item in items):
        raise InvalidInput(f"{option} is {shown(given)}. Pass NAME=COLUMN, or a list of those.")
    pairs: list[tuple[str, str]] = []
    for item in items:
        # The commas in place=x,y,z are between the columns of one field.
        between = r",(?=[^,=]+=)" if option == "field" and re.match("[^,]*=", item) else ","
        for part in re.split(between, item):
            name, equals, column = map(str.strip, part.partition("="))
            if not equals:
                name, column = (VECTOR, name) if option == "embed" else (name, name.partition(":")[0])
            pairs.append((name, column))
    return pairs


def _check_name(name: str, names: list[str]) -> None:
    if name == VECTOR:
        raise InvalidInput(f"{VECTOR!r} is the collection's own field. Pass its column as --vector-column.")
    if not NAME.fullmatch(name):
        raise InvalidInput(
            f"A field cannot be called {shown(name)}. Pass NAME=COLUMN, with a name of A-Z a-z 0-9 _ - . "
            "that starts with a letter or digit."
        )
    if names.count(name) > 1:
        raise InvalidInput(f"The field {name!r} is named twice. Give each column a name, as NAME=COLUMN.")
