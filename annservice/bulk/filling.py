"""The further fields of one build: their definitions in each file, and whether the rows had values for them."""

from annservice.core.errors import InvalidInput
from annservice.core.scalars import check_choice, shown
from annservice.formats import Source
from annservice.formats.fields import FieldOptions
from annservice.formats.tabular.names import listed, may_hold
from annservice.model.analysis import LANGUAGES
from annservice.model.embedding import definition_for, source_of
from annservice.model.records import Batch
from annservice.model.terms import strings_at


class Filling:
    def __init__(self, options: FieldOptions, language: object) -> None:
        if language is not None and not options.texts:
            raise InvalidInput("--language is for text fields. Pass --text-field too, or leave it out.")
        self.options = options
        self._stemming = (
            {} if language is None else {"language": check_choice("language", language, LANGUAGES)}
        )
        self._textless: dict[str, str] | None = None
        self._vectorless = 0
        self.dense_values = 0

    def complete(self, source: Source) -> None:
        """Add the fields that no column stands for: an export's, and texts that are within the payloads.

        If it is to be embedded, `vector` is among them.
        """
        if self.options.columns.keys() - source.field_columns.keys() and source.rows != 0:
            raise source.file.invalid(
                f"is in the {source.file.format} format, but --field takes a table's column."
            )
        recorded = (source.metadata and source.metadata.fields) or {}
        found, source.fields = source.fields, recorded | source.fields
        for name, wanted in self.options.sources.items():
            key = source_of(found.get(name, {})) or wanted
            if not may_hold(source.payload_columns, key):
                raise source.file.invalid(
                    f"has no column {shown(wanted)} for {self._flag_of(name)}. Its payload is: "
                    f"{listed(source.payload_columns) or 'none'}. Name one of those, or add --payloads."
                )
            words = {"type": "text", "source": key, **self._stemming}
            source.fields[name] = definition_for(key) if name in self.options.embeds else words
        if self._textless is None:
            self._textless = {name: source_of(source.fields[name]) or "" for name in self.options.sources}

    def _flag_of(self, field: str) -> str:
        return "--embed" if field in self.options.embeds else "--text-field"

    def count(self, batch: Batch) -> None:
        if isinstance(batch.vectors, list):
            self._vectorless += sum(vector is None for vector in batch.vectors)
        columns = (batch.fields or {}).values()
        self.dense_values += sum(getattr(value, "size", 0) for column in columns for value in column)
        self._textless = {
            name: key
            for name, key in (self._textless or {}).items()
            if not any(strings_at(payload, key) for payload in batch.payloads or ())
        }

    def note_gaps(self, source: Source) -> None:
        if self._vectorless and not self.options.embeds_vector:
            source.file.note(
                f"The vector is missing in {self._vectorless:,} of its rows, which are stored without."
            )
        self._vectorless = 0

    def check_texts(self) -> None:
        for name, key in (self._textless or {}).items():
            raise InvalidInput(
                f"No row has text at {shown(key)}, so nothing was imported. Check {self._flag_of(name)}. "
                "To search numbers as words, pass --text-columns too."
            )
