"""What `annservice build` says while it runs."""

from collections.abc import Callable
from typing import Any

from annservice.bulk.watching import Watcher
from annservice.cli.output import counted, say
from annservice.formats import BadRow
from annservice.formats.tabular.names import listed
from annservice.model.embedding import source_of


class Narrator(Watcher):
    def __init__(self, show: Callable[[str, float | None], None]) -> None:
        super().__init__()
        self._show = show
        self._notes_said, self._verb = 0, "Reading"

    def opened(self, file: dict[str, Any]) -> None:
        embeds = any("embed" in field for field in file.get("fields", {}).values())
        self._verb = "Embedding" if embeds else "Reading"
        size = counted(file["dim"], "dimension") if file["dim"] else "text" if embeds else "no vector"
        say(f"{file['file']}: {file['format']}, {size}")
        say(f"  id:      {'row numbers' if file['id_column'] is None else listed([file['id_column']])}")
        if file["vector_columns"]:
            say(f"  vector:  {listed(file['vector_columns'])}")
        for name, field in file.get("fields", {}).items():
            size = f" of {counted(field['dim'], 'dimension')}" if "dim" in field else ""
            origin = listed([key] if (key := source_of(field)) else field["columns"])
            say(f"  field:   {name}, {field['type']}{size}{origin and f', from {origin}'}")
        say(f"  payload: {listed(file['payload_columns']) or 'none'}")
        self._notes_said = 0
        self.closed(file)

    def skipped(self, row: BadRow) -> None:
        say(f"Skipped {row}")

    def closed(self, file: dict[str, Any]) -> None:
        for note in file["notes"][self._notes_said :]:
            say(f"  note:    {note}")
        self._notes_said = len(file["notes"])

    def reading(self, name: str, share: float) -> None:
        self._show(f"{self._verb} {name}", share)

    def indexing(self) -> None:
        self._show("Indexing", None)

    def waiting(self, share: float) -> None:
        self._show("Importing on the server", share)
