"""What keeps a collection open while it is in use. Taking and releasing a hold needs no lock."""

import math
import time
import weakref
from typing import Any, Self

from annservice.core.concurrency.hurry import once_kept
from annservice.core.errors import Error
from annservice.store.open_collection import OpenCollection

_LONGEST_WAIT = 30.0
_LARGE_BYTES = 16 << 20


class Entry:
    """An open collection and its holds. They are known weakly, so one that Ctrl-C made us lose ends by itself."""

    def __init__(self, collection: OpenCollection) -> None:
        self.collection = collection
        self.calls: set[weakref.ref[Hold]] = set()
        self.lasting: set[weakref.ref[Hold]] = set()
        self.used_at = -math.inf

    @property
    def is_held(self) -> bool:
        # In this order, since a call joins the lasting holds before it leaves the others.
        return bool(self.calls or self.lasting)

    @property
    def is_large(self) -> bool:
        return self.collection.nbytes > _LARGE_BYTES

    def wait_for_calls(self) -> None:
        """Not for ever, since one of them may in turn be waiting for the caller."""
        deadline = time.monotonic() + _LONGEST_WAIT
        while self.calls and time.monotonic() < deadline:
            time.sleep(0.002)

    def close(self, reason: Error) -> None:
        """The memory goes with the last hold."""
        weakref.finalize(self, self.collection.dismantle).atexit = False
        self.collection.close(reason)


class Hold:
    """A collection for one call, as a context manager. It is not closed as idle meanwhile, and a drop waits.

    A reader puts a view of its own in `collection`, which is released with the hold.
    """

    __slots__ = ("__weakref__", "_among", "_entry", "_reference", "collection")

    def __init__(self, entry: Entry) -> None:
        self._entry: Entry | None = entry
        self.collection = entry.collection
        self._join(entry.calls)

    def lasting(self) -> Self:
        """For a job or an export, which a drop interrupts instead of waiting for it."""
        assert self._entry is not None
        reference = self._reference
        self._join(self._entry.lasting)
        self._entry.calls.discard(reference)
        return self

    def __enter__(self) -> OpenCollection:
        return self.collection.__enter__()

    def __exit__(self, kind: object, error: BaseException | None, traceback: Any) -> None:
        try:
            self.collection.__exit__(kind, error, traceback)
        finally:
            if error is None:
                once_kept(self.close)  # What a hurried call has put off still needs the collection.
            else:
                self.close()

    def close(self) -> None:
        if self._entry and self.collection is not self._entry.collection:
            self.collection.release()
        self._among.discard(self._reference)
        self._entry = None

    def _join(self, holds: "set[weakref.ref[Hold]]") -> None:
        self._among, self._reference = holds, weakref.ref(self, holds.discard)
        holds.add(self._reference)
