"""What a build tells whoever is watching it."""

from collections.abc import Callable
from typing import Any

from annservice.formats import BadRow

# Building the index reports no progress of its own, so it is given the rest.
_READING_SHARE = 0.8


class Watcher:
    """Turns events into one share from 0 to 1. The command line overrides them, to say more."""

    def __init__(self, progress: Callable[[float], None] | None = None) -> None:
        self._progress = progress or (lambda share: None)

    def opened(self, file: dict[str, Any]) -> None:
        """The layout of a file has been inferred."""

    def skipped(self, row: BadRow) -> None:
        """A bad row was left out."""

    def closed(self, file: dict[str, Any]) -> None:
        """A file has been read to its end."""

    def reading(self, name: str, share: float) -> None:
        self._progress(_READING_SHARE * share)

    def indexing(self) -> None:
        self._progress(_READING_SHARE)

    def waiting(self, share: float) -> None:
        """A server has all the rows, and has done this share of its work."""
        self._progress(_READING_SHARE + (1 - _READING_SHARE) * share)

    def finished(self) -> None:
        self._progress(1.0)
