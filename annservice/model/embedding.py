"""The setting `embed` of a dense field, and the models that it may name."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from annservice.core.arrays import Array
from annservice.core.declarations import Kind, Option, checked, choice, refuse_others
from annservice.core.errors import InvalidInput
from annservice.core.metrics import COSINE
from annservice.core.options import check_key
from annservice.core.scalars import shown
from annservice.model.records import Payload
from annservice.model.terms import strings_at


class Model(NamedTuple):
    """One on Hugging Face, whose vector for a text is the mean of those of its first `tokens` tokens."""

    repository: str
    revision: str
    dim: int
    tokens: int


DEFAULT_MODEL, DEFAULT_SOURCE = "all-MiniLM-L6-v2", "text"
MODELS = {
    DEFAULT_MODEL: Model("Xenova/all-MiniLM-L6-v2", "751bff37182d3f1213fa05d7196b954e230abad9", 384, 256)
}

_SETTINGS = {
    "model": Option(choice(list(MODELS)), "The model.", DEFAULT_MODEL),
    "source": Option(
        Kind({"type": "string"}, check_key),
        f"The payload's key. By default, the field's name, and `{DEFAULT_SOURCE}` for `vector`.",
    ),
    "revision": Option(Kind({"type": "string"}), "The model's commit. By default, the one of this release."),
}
_SCHEMA = {
    "type": "object",
    "properties": {name: each.kind.schema | {"description": each.text} for name, each in _SETTINGS.items()},
    "additionalProperties": False,
}
EMBED = Option(
    Kind(_SCHEMA), "Give each point that brings no vector that of its text. It settles `dim` and `metric`."
)


class Embed(NamedTuple):
    model: str
    source: str
    revision: str

    @classmethod
    def of(cls, given: object, default_source: str) -> "Embed":
        if not isinstance(given, Mapping):
            raise InvalidInput(
                f'embed is {shown(given)}. Pass, say, {{"model": "{DEFAULT_MODEL}", "source": "text"}}.'
            )
        try:
            refuse_others(given, _SETTINGS)
            model, source, revision = checked(_SETTINGS, given).values()
        except InvalidInput as error:
            raise InvalidInput(f"In embed: {error}") from None
        if revision not in (None, known := MODELS[model].revision):
            raise InvalidInput(
                f"embed.revision is {shown(revision)}, but this release has {model} at {known}. Leave it out."
            )
        return cls(model, source or default_source, known)

    def text_of(self, payload: Payload) -> str:
        """Empty if there is none."""
        return " ".join(strings_at(payload, self.source)).strip()


def source_of(settings: Mapping[str, Any]) -> str | None:
    """The payload's key that a field follows, given its settings. Only such a field takes words as a query."""
    return (settings.get("embed") or settings).get("source")


def definition_for(source: str) -> dict[str, Any]:
    """That of a field which embeds this key with the default model."""
    shape = {"type": "dense", "dim": MODELS[DEFAULT_MODEL].dim, "metric": COSINE.name}
    return shape | {"embed": Embed.of({}, source)._asdict()}


def as_marks(are_embedded: Iterable[bool]) -> list[Array | None]:
    """The values of an `embedded_column`, which files hold as they do a dense field of one dimension."""
    mark = np.ones(1, np.float32)
    return [mark if each else None for each in are_embedded]


def embedded_column(field: str) -> str:
    """Among the fields of an export, the name of one that has a value where this field's was embedded."""
    return f"{field}:embedded"
